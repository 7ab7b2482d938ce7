//! The control thread's loop, and how it sleeps and wakes.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle, Thread};

use enoline_crypto::Random;
use enoline_protocol::time::{Instant, Span};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::control::{SWEEP_INTERVAL, Shared};
use crate::counters::Tally;
use crate::lane::Fairness;
use crate::{Arrangement, Error, Event};

/// How long the thread looks for more work before it sleeps. Jobs closer together than this cost
/// their engine no system call.
const SPIN: Span = Span::from_micros(200);

pub(crate) fn spawn(
    shared: Arc<Shared>,
    arrangement: Arrangement,
) -> Result<JoinHandle<()>, Error> {
    let (report, started) = mpsc::channel();
    let body = move || {
        let pinned = match arrangement {
            Arrangement::Thread { cpu: Some(cpu) } => pin(cpu),
            _ => Ok(()),
        };
        let ready = pinned.is_ok();
        if report.send(pinned).is_ok() && ready {
            run(&shared);
        }
    };
    let builder = thread::Builder::new().name("enoline-control".into());
    let thread = builder.spawn(body).map_err(Error::Spawn)?;
    started.recv().expect("the thread reports before it ends")?;
    Ok(thread)
}

fn pin(cpu: usize) -> Result<(), Error> {
    let mut set = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        set.set(cpu);
    }
    sched_setaffinity(None, &set).map_err(|_| Error::Pin(cpu))
}

fn run(shared: &Shared) {
    let (mut random, mut fairness) = (Random::new(), Vec::new());
    let (mut next_sweep, mut spin_until) = (Instant::ZERO, Instant::ZERO);
    while !shared.stopped.load(SeqCst) {
        let now = shared.now_or(Instant::ZERO);
        if now >= next_sweep {
            shared.sweep(now);
            next_sweep = now + SWEEP_INTERVAL;
        }
        if !shared.thread_works.load(SeqCst) {
            thread::park_timeout((next_sweep - now).into());
        } else if work(shared, &mut fairness, &mut random, now) {
            spin_until = shared.now_or(now) + SPIN;
        } else if now < spin_until {
            thread::yield_now();
        } else {
            let has_work = || shared.lanes().iter().any(|lane| lane.has_work());
            shared.bell.wait(next_sweep - now, has_work);
        }
    }
}

/// Runs one signature job and one agreement for each engine or, if none waits, makes one key for each.
fn work(shared: &Shared, fairness: &mut Vec<Fairness>, random: &mut Random, now: Instant) -> bool {
    let lanes = shared.lanes();
    fairness.resize_with(lanes.len(), Fairness::default);
    let mut worked = false;
    for (lane, fairness) in lanes.iter().zip(fairness) {
        if let Some(job) = lane.jobs.pop() {
            lane.done.push(job.run(&shared.tally));
            worked = true;
        }
        if let Some(request) = lane.next_request(fairness) {
            let completion = request.run();
            shared.tally.count(Event::AgreedOnThread);
            lane.finish(completion);
            worked = true;
        }
    }
    if !worked {
        for lane in &lanes {
            worked |= lane.pool.restock(random, now, &shared.tally);
        }
    }
    worked
}

/// Wakes the thread, with a system call only if it is asleep.
#[derive(Default)]
pub(crate) struct Bell {
    asleep: AtomicBool,
    sleeper: OnceLock<Thread>,
}

impl Bell {
    /// Call this after publishing the work.
    pub fn ring(&self, tally: &Tally) {
        // With the fence in `wait`: either we see it asleep, or it sees our work.
        fence(SeqCst);
        if self.asleep.load(Relaxed)
            && self.asleep.swap(false, SeqCst)
            && let Some(sleeper) = self.sleeper.get()
        {
            tally.count(Event::ThreadWoken);
            sleeper.unpark();
        }
    }

    fn wait(&self, limit: Span, has_work: impl Fn() -> bool) {
        self.sleeper.get_or_init(thread::current);
        self.asleep.store(true, SeqCst);
        fence(SeqCst);
        if !has_work() {
            thread::park_timeout(limit.into());
        }
        self.asleep.store(false, SeqCst);
    }
}

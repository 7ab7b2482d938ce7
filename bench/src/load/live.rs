//! What other threads see of a run while it lasts, and the clock that paces it.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use enoline_dataplane::Engine;
use strum::FromRepr;

use super::{Plan, Tally};
use crate::pktgen::NoiseMaker;

/// How often an engine publishes its progress and looks for connections that hang.
const TICK: u64 = 50_000_000;

/// Shared between a run's engines and whoever watches them.
#[derive(Debug, Default)]
pub struct Live {
    stopped: AtomicBool,
    stage: AtomicU8,
    completed: AtomicU64,
    bytes: AtomicU64,
    errors: AtomicU64,
}

/// A run's totals so far, warm-up included.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// What it is doing.
    pub stage: Stage,
    /// Requests answered.
    pub completed: u64,
    /// Application bytes.
    pub bytes: u64,
    /// Connections that failed.
    pub errors: u64,
}

/// The steps of a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromRepr)]
#[repr(u8)]
pub enum Stage {
    /// Opening connections.
    #[default]
    Opening,
    /// Running uncounted.
    WarmingUp,
    /// Running.
    Measuring,
    /// Leaving idle connections alone.
    Holding,
    /// Using idle connections once more, or waiting for the last replies.
    Finishing,
}

impl Live {
    /// Ends the run early.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// The totals of all engines.
    pub fn progress(&self) -> Progress {
        Progress {
            stage: Stage::from_repr(self.stage.load(Relaxed)).unwrap_or_default(),
            completed: self.completed.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            errors: self.errors.load(Relaxed),
        }
    }
}

/// One engine's clock, in nanoseconds, and its side of a [`Live`].
pub(super) struct Pulse<'a> {
    pub now: u64,
    pub stopped: bool,
    /// Totals that the workload adds to, warm-up included.
    pub completed: u64,
    pub bytes: u64,
    pub noise: Option<Box<NoiseMaker>>,
    origin: Instant,
    tick_at: u64,
    published: Progress,
    live: &'a Live,
}

impl<'a> Pulse<'a> {
    pub fn new(plan: &Plan, live: &'a Live) -> Self {
        Self {
            now: 0,
            stopped: false,
            completed: 0,
            bytes: 0,
            noise: plan
                .noise
                .map(|noise| Box::new(NoiseMaker::new(noise, plan.target))),
            origin: Instant::now(),
            tick_at: 0,
            published: Progress::default(),
            live,
        }
    }

    /// Takes one of the engine's turns. Noise waits until the lasting connections are open.
    #[inline]
    pub fn turn(&mut self, engine: &mut Engine) {
        match &mut self.noise {
            Some(noise) if self.live.stage.load(Relaxed) != Stage::Opening as u8 => {
                noise.turn(engine)
            }
            _ => engine.wait(),
        }
    }

    /// Reads the clock, and says whether a tick has passed.
    #[inline]
    pub fn beat(&mut self, tally: &Tally) -> bool {
        self.now = nanos(self.origin.elapsed());
        let ticked = self.now >= self.tick_at;
        if ticked {
            self.tick(tally.errors());
        }
        ticked
    }

    pub fn enter(&self, stage: Stage) {
        self.live.stage.store(stage as u8, Relaxed);
    }

    pub fn after(&self, duration: Duration) -> u64 {
        self.now + nanos(duration)
    }

    pub fn since(&self, then: u64) -> Duration {
        Duration::from_nanos(self.now - then)
    }

    #[cold]
    fn tick(&mut self, errors: u64) {
        let (live, published) = (self.live, &mut self.published);
        for (shared, published, total) in [
            (&live.completed, &mut published.completed, self.completed),
            (&live.bytes, &mut published.bytes, self.bytes),
            (&live.errors, &mut published.errors, errors),
        ] {
            shared.fetch_add(total - std::mem::replace(published, total), Relaxed);
        }
        self.stopped |= live.stopped.load(Relaxed);
        self.tick_at = self.now + TICK;
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

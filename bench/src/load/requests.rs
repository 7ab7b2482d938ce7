//! The workloads that are made of requests and replies: when each request starts.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use enoline_dataplane::Engine;
use enoline_protocol::stack::Socket;

use super::calls::{Calls, Then};
use super::{Live, Plan, Stage, Tally, Workload};

/// Requests in flight while a set of connections is opened or checked.
const AT_A_TIME: usize = 64;

pub fn drive(engine: &mut Engine, plan: &Plan, live: &Live) -> Tally {
    let calls = Calls::new(engine, plan, live);
    let mut run = Run { calls, plan };
    let idle = run.open(plan.idle);
    match plan.workload {
        Workload::Idle => run.idle(),
        Workload::Fresh | Workload::Resumed => run.measure(Then::Close),
        Workload::Bulk => run.measure(Then::Reuse),
        Workload::Rpc => {
            run.calls.ready = run.open(plan.connections);
            run.measure(Then::Reuse);
        }
    }
    if !idle.is_empty() {
        let latency = run.calls.tally.latency.clone();
        run.use_again(idle);
        run.calls.tally.latency = latency;
    }
    run.calls.tally.noise = run.calls.pulse.noise.map(|noise| noise.report());
    run.calls.tally
}

struct Run<'a> {
    calls: Calls<'a>,
    plan: &'a Plan,
}

impl Run<'_> {
    fn idle(&mut self) {
        let held = self.counted(|run| run.open(run.plan.connections));
        self.calls.pulse.enter(Stage::Holding);
        let end = self.calls.pulse.after(self.plan.duration);
        while self.calls.pulse.now < end && !self.calls.pulse.stopped {
            self.calls.turn();
        }
        self.calls.tally.latency.reset();
        self.use_again(held);
    }

    fn measure(&mut self, then: Then) {
        self.calls.then = then;
        self.calls.pulse.enter(Stage::WarmingUp);
        self.offer(self.plan.warm_up);
        let tally = &mut self.calls.tally;
        tally.latency.reset();
        if then == Then::Close {
            (tally.opened, tally.resumed) = (0, 0);
        }
        self.calls.pulse.enter(Stage::Measuring);
        self.counted(|run| run.offer(run.plan.duration));
        self.calls.pulse.enter(Stage::Finishing);
        self.drain();
    }

    /// Makes the work that `work` does the run's result.
    fn counted<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let pulse = &self.calls.pulse;
        let (start, completed, bytes) = (pulse.now, pulse.completed, pulse.bytes);
        let result = work(self);
        let Calls { pulse, tally, .. } = &mut self.calls;
        tally.elapsed = pulse.since(start);
        tally.completed = pulse.completed - completed;
        tally.bytes = pulse.bytes - bytes;
        result
    }

    /// Keeps up the load for `duration`. At a fixed rate, a request that finds every connection in
    /// use starts late, and its latency includes the wait.
    fn offer(&mut self, duration: Duration) {
        let (start, end) = (self.calls.pulse.now, self.calls.pulse.after(duration));
        let interval = self.plan.rate.map(|rate| 1e9 / rate);
        let (window, mut started) = (self.plan.connections, 0_u64);
        while self.calls.pulse.now < end && self.goes_on(window) {
            let now = self.calls.pulse.now;
            for _ in self.calls.in_flight()..window {
                let due = interval.map_or(now, |gap| start + (started as f64 * gap) as u64);
                if due > now {
                    break;
                }
                self.calls.start(due);
                started += 1;
            }
            self.calls.turn();
        }
    }

    /// Waits for the requests in flight, so that the slowest are not left out of the latencies.
    fn drain(&mut self) {
        let (start, end) = (
            self.calls.pulse.now,
            self.calls.pulse.after(self.plan.timeout),
        );
        while self.calls.in_flight() > 0 && !self.calls.pulse.stopped {
            if self.calls.pulse.now >= end {
                // A download that is still moving has not hung.
                let bulk = self.plan.workload == Workload::Bulk;
                return self
                    .calls
                    .fail_silent_since(if bulk { start } else { u64::MAX });
            }
            self.calls.turn();
        }
    }

    /// Opens `count` connections, and makes a request on each.
    fn open(&mut self, count: usize) -> VecDeque<Socket> {
        self.calls.pulse.enter(Stage::Opening);
        self.ask(count);
        mem::take(&mut self.calls.held)
    }

    fn use_again(&mut self, held: VecDeque<Socket>) {
        self.calls.pulse.enter(Stage::Finishing);
        self.calls.ready = held;
        self.ask(self.calls.ready.len());
    }

    fn ask(&mut self, count: usize) {
        self.calls.then = Then::Hold;
        let (mut left, window) = (count, count.min(AT_A_TIME));
        while left > 0 && self.goes_on(window) {
            for _ in 0..left.min(window.saturating_sub(self.calls.in_flight())) {
                self.calls.start(self.calls.pulse.now);
                left -= 1;
            }
            self.calls.turn();
        }
        self.drain();
        self.goes_on(window.max(1));
    }

    /// Gives the run up once a whole window of requests has failed in a row.
    #[inline]
    fn goes_on(&mut self, window: usize) -> bool {
        self.calls.pulse.stopped |= self.calls.failing >= window;
        !self.calls.pulse.stopped
    }
}

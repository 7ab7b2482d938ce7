//! One trial: sending on a schedule, and counting what comes back.

use std::time::Duration;

use enoline_dataplane::dpdk::{BURST, Burst, Queue};
use enoline_protocol::link::{Buffer, Link};
use hdrhistogram::Histogram;

use super::wire::Wire;
use super::{Host, Meter, Report, Totals, Traffic};

/// Longer round trips are recorded as this: a minute, in nanoseconds.
const LONGEST: u64 = 60_000_000_000;
const TURNS_PER_POLL: u64 = 16;

/// How fast to send, and when to stop.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// Frames a second, or flat out.
    pub rate: Option<f64>,
    /// The longest that sending lasts.
    pub duration: Duration,
    /// The most frames to send.
    pub count: u64,
    /// How long to wait afterwards for frames that have yet to come back.
    pub linger: Duration,
}

/// Sends `traffic` until the schedule ends, the link goes down, or `meter` is stopped.
pub fn send(
    queue: &mut Queue,
    host: &Host,
    traffic: &mut Traffic,
    schedule: &Schedule,
    meter: &Meter,
) -> Report {
    if let Traffic::Synthetic(frames) = traffic {
        frames.renew_mark();
    }
    let mut trial = Trial {
        latency: Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid"),
        wire: Wire::new(queue, host),
        traffic,
        meter,
        offered: 0,
        returned: Totals::default(),
        strangers: 0,
    };
    let link_lost = !trial.offer(schedule);
    let elapsed = trial.wire.now;
    trial.linger(schedule.linger);
    let mut report = Report::new(trial.wire.accepted(), trial.returned, elapsed);
    report.set_round_trips(&trial.latency);
    (report.other_packets, report.link_lost) = (trial.strangers, link_lost);
    report
}

struct Trial<'a> {
    wire: Wire<'a>,
    traffic: &'a mut Traffic,
    meter: &'a Meter,
    offered: u64,
    returned: Totals,
    strangers: u64,
    latency: Histogram<u64>,
}

impl Trial<'_> {
    /// Says whether the link stayed up.
    fn offer(&mut self, schedule: &Schedule) -> bool {
        let end = schedule.duration.as_nanos() as u64;
        let per_nanosecond = schedule.rate.map(|rate| rate * 1e-9);
        let mut turns = 0_u64;
        loop {
            // An empty poll or a look at the clock can cost a quarter of a burst, so a one-way flood
            // makes few of them.
            let one_way = schedule.rate.is_none() && self.returned.frames == 0;
            turns += 1;
            let attends = !one_way || turns.is_multiple_of(TURNS_PER_POLL);
            let ticked = attends && self.turn();
            self.wire.queue.flush();
            let (now, all_gone) = (self.wire.now, self.wire.queue.backlog() == 0);
            if now >= end || (self.offered == schedule.count && all_gone) || self.meter.is_stopped()
            {
                return true;
            }
            // Asking may take a system call, so it waits for a sign of trouble.
            if ticked
                && self.wire.accepted().frames < self.offered
                && !self.wire.queue.port().is_up()
            {
                return false;
            }
            let due = per_nanosecond.map_or(u64::MAX, |rate| (now as f64 * rate) as u64 + 1);
            self.burst(due.min(schedule.count) - self.offered);
        }
    }

    #[inline]
    fn burst(&mut self, due: u64) {
        if !self.wire.begin_burst() {
            return;
        }
        for _ in 0..due.min(BURST as u64) {
            let Some(mut frame) = self.wire.queue.allocate() else {
                return;
            };
            let len = self.traffic.next_len();
            self.traffic.fill(frame.append(len), self.wire.now);
            self.wire.send(frame);
            self.offered += 1;
        }
    }

    fn linger(&mut self, time: Duration) {
        let end = self.wire.now + time.as_nanos() as u64;
        while self.returned.frames < self.offered && self.wire.now < end && !self.meter.is_stopped()
        {
            self.turn();
        }
    }

    #[inline]
    fn turn(&mut self) -> bool {
        let mut frames = Burst::new();
        self.wire.queue.receive_into(&mut frames);
        let ticked = self.wire.turn();
        for frame in frames.drain(..) {
            self.count(frame.bytes());
        }
        if ticked {
            self.meter.publish(self.wire.accepted(), self.returned);
        }
        ticked
    }

    /// A replayed frame has no stamp, so whatever is not about neighbours counts as one come back.
    #[inline]
    fn count(&mut self, frame: &[u8]) {
        match &*self.traffic {
            _ if self.wire.overhear(frame).is_some() => {}
            Traffic::Replay(_) => self.returned.add(frame.len()),
            Traffic::Synthetic(frames) => match frames.round_trip(frame, self.wire.now) {
                Some(time) => {
                    self.latency.saturating_record(time);
                    self.returned.add(frame.len());
                }
                None => self.strangers += 1,
            },
        }
    }
}

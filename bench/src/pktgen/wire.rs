//! A queue, with a clock and an exact count of the test frames that its driver has accepted.

use std::net::IpAddr;
use std::time::Instant;

use enoline_dataplane::dpdk::{BURST, Mbuf, Queue};
use enoline_protocol::link::{Buffer, Link};
use enoline_protocol::wire::ethernet::Mac;

use super::{FCS, Host, Totals};

/// The nanoseconds between a run's chores: publishing its totals and tending the device.
const TICK: u64 = 20_000_000;

/// Frames go out a burst at a time, each once the driver has taken all of the one before. So what
/// waits in the queue is always the tail of the last burst.
pub struct Wire<'a> {
    pub queue: &'a mut Queue,
    pub host: &'a Host<'a>,
    /// Nanoseconds from the start to this turn.
    pub now: u64,
    origin: Instant,
    tick_at: u64,
    /// The lengths in the last burst, if it was of test frames.
    burst: Vec<usize>,
    /// Messages for neighbours that wait for their turn.
    messages: Vec<Vec<u8>>,
    /// What the queue has counted that is not this run's test frames.
    others: Totals,
}

impl<'a> Wire<'a> {
    pub fn new(queue: &'a mut Queue, host: &'a Host<'a>) -> Self {
        Self {
            others: queued(queue),
            queue,
            host,
            now: 0,
            origin: Instant::now(),
            tick_at: 0,
            burst: Vec::with_capacity(BURST),
            messages: Vec::new(),
        }
    }

    /// Offers the driver what waits, reads the clock, and says whether a tick has passed.
    #[inline]
    pub fn turn(&mut self) -> bool {
        self.queue.flush();
        if !self.messages.is_empty() && self.begin_burst() {
            self.send_messages();
        }
        self.now = self.origin.elapsed().as_nanos() as u64;
        let ticked = self.now >= self.tick_at;
        if ticked {
            self.tick_at = self.now + TICK;
            self.queue.tick();
        }
        ticked
    }

    /// Whether up to [`BURST`] frames may be sent now.
    #[inline]
    pub fn begin_burst(&mut self) -> bool {
        let ready = self.queue.backlog() == 0;
        if ready {
            self.burst.clear();
        }
        ready
    }

    #[inline(always)]
    pub fn send(&mut self, frame: Mbuf) {
        self.burst.push(frame.len());
        self.queue.transmit(frame.freeze());
    }

    /// The test frames that the driver has accepted.
    pub fn accepted(&self) -> Totals {
        let mut waiting = Totals::default();
        let tail = self.burst.iter().rev().take(self.queue.backlog());
        tail.for_each(|&len| waiting.add(len));
        queued(self.queue) - self.others - waiting
    }

    /// If `frame` is about neighbours, answers it and says whom it tells of.
    #[inline]
    pub fn overhear(&mut self, frame: &[u8]) -> Option<(IpAddr, Mac)> {
        let heard = self.host.hear(frame)?;
        heard.answer.into_iter().for_each(|answer| self.say(answer));
        Some(heard.neighbour)
    }

    /// Sends a frame that is not part of the test, unless a whole burst of them waits.
    pub fn say(&mut self, frame: Vec<u8>) {
        if self.messages.len() < BURST {
            self.messages.push(frame);
        }
    }

    #[cold]
    fn send_messages(&mut self) {
        for message in self.messages.drain(..) {
            if send_copy(self.queue, &message) {
                self.others.add(message.len());
            }
        }
    }
}

/// Queues a copy of `frame`, if there is a buffer for it.
pub fn send_copy(queue: &mut Queue, frame: &[u8]) -> bool {
    let Some(mut buffer) = queue.allocate() else {
        return false;
    };
    buffer.append(frame.len()).copy_from_slice(frame);
    queue.transmit(buffer.freeze());
    true
}

fn queued(queue: &Queue) -> Totals {
    let counters = queue.counters();
    Totals {
        frames: counters.sent_frames,
        bytes: counters.sent_bytes + counters.sent_frames * FCS as u64,
    }
}

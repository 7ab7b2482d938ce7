//! The run-to-completion loop of one core.

mod report;
mod sockets;

use std::sync::Arc;
use std::time::Duration;

use enoline_control::{Client, Pace};
use enoline_protocol::stack::Stack;
use enoline_protocol::time::{Instant, Span};

use crate::dpdk::Queue;
use crate::error::Cause;
use crate::launch::{self, Seat, Shared};
use crate::{Config, StartError, cpus};

/// How long an engine with nothing to do keeps polling before it begins to sleep.
const SPIN: Span = Span::from_micros(500);
/// The longest sleep, and so the most that sleeping delays a packet.
const MAX_SLEEP: Span = Span::from_millis(1);
/// How often an idle engine asks whether its link is up.
const LINK_CHECK: Span = Span::from_millis(100);

/// A TCP endpoint on one core and one queue of a port.
///
/// The application drives it: take a turn with [`wait`](Self::wait) or [`poll`](Self::poll), handle
/// each [`next_event`](Self::next_event) with the socket calls, and repeat. No call blocks, and
/// nothing is sent or received between turns. Dropping the engine resets its connections.
pub struct Engine {
    stack: Stack<Queue, Client>,
    pace: Pace,
    origin: std::time::Instant,
    /// When a frame last came or went, and how many had by then.
    active: (Instant, u64),
    link_up: bool,
    link_check_at: Instant,
    spin: bool,
    cpu: usize,
    shared: Arc<Shared>,
}

impl Engine {
    /// Opens the port and starts one engine on the calling thread, which it pins to the engine's
    /// CPU. Threads started from this one afterwards inherit that, so start them first, or use
    /// [`run`](crate::run).
    pub fn start(config: &Config) -> Result<Self, StartError> {
        if config.cores.len() > 1 {
            return Err(StartError::new(Cause::TooManyCores(config.cores.len())));
        }
        let mut seats = launch::prepare(config).map_err(StartError::new)?;
        Self::take(seats.swap_remove(0), config)
    }

    pub(crate) fn take(seat: Seat, config: &Config) -> Result<Self, StartError> {
        cpus::confine(&[seat.cpu]).map_err(StartError::new)?;
        let client = seat.shared.control.client();
        let (pace, link_up) = (client.pace(), seat.port.is_up());
        let mut seed = [0; 32];
        enoline_crypto::fill_random(&mut seed);
        let queue = seat.port.into_queue();
        Ok(Self {
            stack: Stack::new(
                seat.interface,
                config.limits,
                queue,
                client,
                seed,
                Instant::ZERO,
            ),
            pace,
            origin: std::time::Instant::now(),
            active: (Instant::ZERO, 0),
            link_up,
            link_check_at: Instant::ZERO,
            spin: config.spin,
            cpu: seat.cpu,
            shared: seat.shared,
        })
    }

    /// Takes one turn: runs the timers, sends what has been written, and receives a burst.
    #[inline]
    pub fn poll(&mut self) {
        self.turn();
    }

    /// As [`poll`](Self::poll), but an engine that has been idle for a while then sleeps, for a
    /// millisecond at most.
    #[inline]
    pub fn wait(&mut self) {
        let now = self.turn();
        if now - self.active.0 > SPIN {
            self.idle(now);
        }
    }

    #[inline]
    fn turn(&mut self) -> Instant {
        let now = Instant::ZERO + self.origin.elapsed().into();
        self.stack.advance(now);
        self.stack.flush();
        let queue = self.stack.link_mut();
        queue.flush();
        for frame in queue.receive() {
            self.stack.receive(frame);
        }
        if self.stack.take_busy() {
            self.pace.note_busy();
        }
        let counters = self.stack.link().counters();
        let frames = counters.received_frames + counters.sent_frames;
        if frames != self.active.1 {
            self.active = (now, frames);
        } else if now >= self.link_check_at {
            self.check_link(now);
        }
        now
    }

    /// The longer the quiet has lasted, the longer the sleep.
    #[cold]
    fn idle(&mut self, now: Instant) {
        if self.spin || self.stack.has_events() || self.pace.has_work() {
            return;
        }
        let sleep = ((now - self.active.0) / 16).min(MAX_SLEEP);
        std::thread::sleep(Duration::from(sleep.min(self.stack.deadline() - now)));
    }

    /// Switches and neighbours may have forgotten us while the link was down.
    #[cold]
    fn check_link(&mut self, now: Instant) {
        self.link_check_at = now + LINK_CHECK;
        let up = self.stack.link().port().is_up();
        if !std::mem::replace(&mut self.link_up, up) && up {
            self.stack.interface_mut().announce(now);
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.stack.flush();
            self.stack.abort_all();
        }
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "Engine({} on CPU {})",
            self.stack.link().port().device(),
            self.cpu
        )
    }
}

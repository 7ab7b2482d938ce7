//! Outgoing frames that wait for a neighbour's MAC, and then for room on the link.

use std::collections::VecDeque;

use super::limits::{MAX_UNREACHABLE, RELEASE_RETRY, RELEASE_TIMEOUT};
use super::{Counters, DropReason};
use crate::address::Flow;
use crate::link::{Buffer, Link};
use crate::time::Instant;
use crate::wire::ethernet::Mac;

/// A copy of a frame that lacks only its destination MAC.
#[derive(Debug)]
pub(super) struct HeldFrame {
    pub flow: Flow,
    pub bytes: Box<[u8]>,
}

impl HeldFrame {
    /// The memory that holding it takes.
    pub fn cost(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }
}

/// Frames whose neighbour has answered. Thousands may come free at once, so they leave no faster
/// than the link takes them.
#[derive(Debug, Default)]
pub(super) struct Released {
    frames: VecDeque<HeldFrame>,
    bytes: usize,
    progress_at: Instant,
    retry_at: Instant,
}

impl Released {
    pub fn push(&mut self, now: Instant, mac: Mac, mut frame: HeldFrame) {
        frame.bytes[..mac.len()].copy_from_slice(&mac);
        if self.frames.is_empty() {
            self.progress_at = now;
        }
        self.bytes += frame.cost();
        self.frames.push_back(frame);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        if self.frames.is_empty() {
            Instant::NEVER
        } else {
            self.retry_at
        }
    }

    pub fn flush<L: Link>(&mut self, link: &mut L, now: Instant, counters: &mut Counters) {
        while let Some(frame) = self.frames.front() {
            let buffer = (link.transmit_room() > 0).then(|| link.allocate());
            if transmit_copy(link, buffer.flatten(), &frame.bytes) {
                self.progress_at = now;
            } else if now - self.progress_at < RELEASE_TIMEOUT {
                self.retry_at = now + RELEASE_RETRY;
                return;
            } else {
                counters.drops.add(DropReason::NoBuffer);
            }
            self.bytes -= frame.cost();
            self.frames.pop_front();
        }
        self.frames.shrink_to_fit();
    }
}

/// Sends `frame` in an empty `buffer`, if there is one and it fits.
pub(super) fn transmit_copy<L: Link>(
    link: &mut L,
    buffer: Option<L::Buffer>,
    frame: &[u8],
) -> bool {
    let Some(mut buffer) = buffer.filter(|buffer| buffer.tailroom() >= frame.len()) else {
        return false;
    };
    buffer.append(frame.len()).copy_from_slice(frame);
    link.transmit(buffer.freeze());
    true
}

/// Flows that TCP has yet to be told are unreachable.
#[derive(Debug, Default)]
pub(super) struct Unreachable(VecDeque<Flow>);

impl Unreachable {
    pub fn push(&mut self, flow: Flow) {
        if self.0.len() < MAX_UNREACHABLE && self.0.back() != Some(&flow) {
            self.0.push_back(flow);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Flow> {
        self.0.pop_front()
    }
}

//! What another thread sees of a run while it lasts.

use std::ops::Sub;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::FCS;

/// Shared between a run and whoever watches it.
#[derive(Debug, Default)]
pub struct Meter {
    stopped: AtomicBool,
    /// The frames and bytes sent, and those received.
    counts: [AtomicU64; 4],
}

/// A number of frames, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// The frames.
    pub frames: u64,
    /// Their bytes, with the frame check sequences.
    pub bytes: u64,
}

impl Meter {
    /// Ends the run early.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// What the current trial has sent, and what it has received.
    pub fn read(&self) -> [Totals; 2] {
        [0, 2].map(|at| Totals {
            frames: self.counts[at].load(Relaxed),
            bytes: self.counts[at + 1].load(Relaxed),
        })
    }

    #[inline]
    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    pub(super) fn publish(&self, sent: Totals, received: Totals) {
        let values = [sent.frames, sent.bytes, received.frames, received.bytes];
        for (count, value) in self.counts.iter().zip(values) {
            count.store(value, Relaxed);
        }
    }
}

impl Totals {
    /// Counts a frame of `len` bytes as a driver sees it.
    #[inline]
    pub(super) fn add(&mut self, len: usize) {
        self.frames += 1;
        self.bytes += (len + FCS) as u64;
    }
}

impl Sub for Totals {
    type Output = Self;

    /// It stops at zero.
    fn sub(self, other: Self) -> Self {
        Self {
            frames: self.frames.saturating_sub(other.frames),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

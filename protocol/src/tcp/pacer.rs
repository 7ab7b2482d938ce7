//! Spreads a window over its round trip.

use crate::time::{Instant, Span};

/// How much sending time may be saved up and spent in one burst. It also absorbs a late timer.
pub const QUANTUM: Span = Span::from_millis(1);

/// When the next segment may leave.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pacer {
    next: Instant,
}

impl Pacer {
    /// When the next segment may leave.
    #[inline]
    pub fn next(&self) -> Instant {
        self.next
    }

    /// Charges for `len` bytes at `rate` bytes a second.
    #[inline]
    pub fn on_send(&mut self, now: Instant, len: u32, rate: u64) {
        let earliest = Instant::from_nanos(now.as_nanos().saturating_sub(QUANTUM.as_nanos()));
        let cost = Span::from_nanos(u64::from(len) * 1_000_000_000 / rate.max(1));
        self.next = self.next.max(earliest) + cost;
    }
}

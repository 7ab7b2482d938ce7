//! Round-trip estimates and the retransmission timeout (RFC 6298).

use crate::time::Span;

const INITIAL_RTO: Span = Span::from_secs(1);
const MAX_RTO: Span = Span::from_secs(120);
/// The least margin over the smoothed round trip. It covers a peer's delayed ACK, and stands in
/// for the one-second floor of RFC 6298 §2.4, as it does in Linux.
pub const MIN_MARGIN: Span = Span::from_millis(200);

/// What is known of a path's round trip.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rtt {
    /// Zero until the first sample.
    smoothed: Span,
    variation: Span,
    min: Span,
    backoff: u8,
    /// Whether there has been more than one sample.
    confirmed: bool,
}

impl Rtt {
    /// RFC 6298 §2.2, §2.3. A fresh sample also ends the back-off (§5.7).
    #[inline]
    pub fn sample(&mut self, rtt: Span) {
        let rtt = rtt.max(Span::from_micros(1));
        self.backoff = 0;
        if self.smoothed == Span::ZERO {
            (self.smoothed, self.variation, self.min) = (rtt, rtt / 2, rtt);
            return;
        }
        self.confirmed = true;
        let error = self.smoothed.max(rtt) - self.smoothed.min(rtt);
        self.variation = (self.variation * 3 + error) / 4;
        self.smoothed = (self.smoothed * 7 + rtt) / 8;
        self.min = self.min.min(rtt);
    }

    /// The smoothed round trip; zero if none was measured.
    #[inline]
    pub fn smoothed(&self) -> Span {
        self.smoothed
    }

    /// The shortest round trip seen.
    #[inline]
    pub fn min(&self) -> Span {
        self.min
    }

    /// No round trip is shorter than this. The handshake's sample alone proves little, since its
    /// SYN may have waited for ARP at both ends.
    pub fn floor(&self) -> Span {
        if self.confirmed {
            self.min
        } else {
            self.min / 4
        }
    }

    /// The retransmission timeout, backed off.
    #[inline]
    pub fn timeout(&self) -> Span {
        let base = match self.smoothed {
            Span::ZERO => INITIAL_RTO,
            smoothed => smoothed + (self.variation * 4).max(MIN_MARGIN),
        };
        (base * (1 << self.backoff)).min(MAX_RTO)
    }

    /// Doubles the timeout (§5.5).
    pub fn back_off(&mut self) {
        self.backoff = (self.backoff + 1).min(16);
    }

    /// Progress that gives no sample still bounds the back-off. A peer without timestamps may
    /// otherwise acknowledge only retransmissions, and the timeout would double for ever.
    #[inline]
    pub fn ease_backoff(&mut self) {
        self.backoff = self.backoff.min(3);
    }

    /// Returns to the timeout that the estimates give.
    pub fn end_backoff(&mut self) {
        self.backoff = 0;
    }
}

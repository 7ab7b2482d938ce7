//! Delivery-rate samples (draft-cheng-iccrg-delivery-rate-estimation).

use crate::time::{Instant, Span};

/// The state of delivery when a segment was sent. TCP keeps it with the segment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    delivered_at: Instant,
    first_sent_at: Instant,
    /// The low bits of the count, which are enough for one segment's time in flight.
    delivered: u32,
    app_limited: bool,
}

/// What was delivered while the newest segment that an ACK covers was in flight.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    /// The connection's count of delivered bytes when that segment was sent.
    pub delivered_before: u64,
    pub bytes: u32,
    pub interval: Span,
    pub app_limited: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Delivery {
    delivered: u64,
    delivered_at: Instant,
    first_sent_at: Instant,
    /// Samples understate the path until the count passes this.
    app_limited_until: Option<u64>,
    /// The last segment sent among those of the ACK in hand, and when.
    newest: Option<(Stamp, Instant)>,
}

impl Delivery {
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    #[inline]
    pub fn on_send(&mut self, now: Instant, in_flight: u32) -> Stamp {
        if in_flight == 0 {
            self.first_sent_at = now;
            self.delivered_at = now;
        }
        Stamp {
            delivered_at: self.delivered_at,
            first_sent_at: self.first_sent_at,
            delivered: self.delivered as u32,
            app_limited: self.app_limited_until.is_some(),
        }
    }

    #[inline]
    pub fn on_delivered(&mut self, now: Instant, stamp: &Stamp, sent_at: Instant, len: u32) {
        self.delivered = self.delivered.saturating_add(len.into());
        self.delivered_at = now;
        if self.newest.is_none_or(|(_, newest)| sent_at >= newest) {
            self.newest = Some((*stamp, sent_at));
        }
    }

    #[inline]
    pub fn on_app_limited(&mut self, in_flight: u32) {
        self.app_limited_until = Some(self.delivered.saturating_add(in_flight.into()));
    }

    /// Ends an ACK.
    pub fn take_sample(&mut self) -> Option<Sample> {
        self.app_limited_until.take_if(|end| self.delivered > *end);
        let (stamp, sent_at) = self.newest.take()?;
        self.first_sent_at = sent_at;
        let bytes = (self.delivered as u32).wrapping_sub(stamp.delivered);
        Some(Sample {
            delivered_before: self.delivered.saturating_sub(bytes.into()),
            bytes,
            // ACKs can arrive bunched, but data cannot be delivered faster than it was sent.
            interval: (sent_at - stamp.first_sent_at).max(self.delivered_at - stamp.delivered_at),
            app_limited: stamp.app_limited,
        })
    }
}

//! BBR's model of the path: its bandwidth, its delay and how much it bunches ACKs.

use crate::congestion::Ack;
use crate::congestion::delivery::Sample;
use crate::time::{Instant, Span};

/// How long the lowest round-trip time is trusted.
const MIN_RTT_LIFETIME: Span = Span::from_secs(10);
/// The allowance for bunched ACKs covers at most this long a silence.
const MAX_ACK_SILENCE: Span = Span::from_millis(100);
/// How many round trips a maximum is remembered for.
const FILTER_ROUNDS: usize = 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Path {
    round: u64,
    /// The round ends when a segment sent at or after this count of delivered bytes arrives.
    round_end: u64,
    bandwidth: RecentMax,
    min_rtt: Option<Span>,
    min_rtt_at: Instant,
    extra_acked: RecentMax,
    burst_start: Instant,
    burst_bytes: u32,
}

impl Path {
    /// Bytes a second.
    pub fn bandwidth(&self) -> f64 {
        self.bandwidth.max
    }

    pub fn min_rtt(&self) -> Option<Span> {
        self.min_rtt
    }

    /// The bytes that the path carries in `span`.
    pub fn bytes_in(&self, span: Span) -> u32 {
        (self.bandwidth() * span.as_secs_f64()) as u32
    }

    /// The extra window that keeps the path busy between bunches of ACKs.
    pub fn ack_allowance(&self) -> u32 {
        (self.extra_acked.max as u32).min(self.bytes_in(MAX_ACK_SILENCE))
    }

    pub fn restart_round(&mut self, delivered: u64) {
        self.round_end = delivered;
    }

    /// Returns whether the sample starts a round.
    pub fn on_sample(&mut self, sample: &Sample, delivered: u64) -> bool {
        let new_round = sample.delivered_before >= self.round_end;
        if new_round {
            self.round += 1;
            self.round_end = delivered;
        }
        // Less than a round trip means that the ACK was for an earlier transmission.
        if sample.interval > Span::ZERO && Some(sample.interval) >= self.min_rtt {
            let rate = f64::from(sample.bytes) / sample.interval.as_secs_f64();
            if !sample.app_limited || rate >= self.bandwidth() {
                self.bandwidth.record(self.round, rate);
            }
        }
        new_round
    }

    /// Measures how far ACKs run ahead of the bandwidth.
    pub fn measure_burst(&mut self, ack: &Ack, window: u32) {
        let mut expected = self.bytes_in(ack.now - self.burst_start);
        if self.burst_bytes <= expected || self.burst_bytes == u32::MAX {
            self.restart_burst(ack.now);
            expected = 0;
        }
        self.burst_bytes = self.burst_bytes.saturating_add(ack.delivered);
        let extra = (self.burst_bytes - expected).min(window);
        self.extra_acked.record(self.round, extra.into());
    }

    pub fn restart_burst(&mut self, now: Instant) {
        self.burst_start = now;
        self.burst_bytes = 0;
    }

    /// Returns whether the lowest round-trip time had expired.
    pub fn measure_rtt(&mut self, ack: &Ack) -> bool {
        let expired = self.min_rtt.is_some() && ack.now - self.min_rtt_at > MIN_RTT_LIFETIME;
        if let Some(rtt) = ack.rtt
            && (expired || self.min_rtt.is_none_or(|min| rtt < min))
        {
            self.min_rtt = Some(rtt);
            self.min_rtt_at = ack.now;
        }
        expired
    }

    pub fn renew_min_rtt(&mut self, now: Instant) {
        self.min_rtt_at = now;
    }
}

/// The largest value of the last few rounds. It ages only when a value is recorded, so a sender
/// with little to send keeps its estimate.
#[derive(Clone, Debug, Default)]
struct RecentMax {
    by_round: [f64; FILTER_ROUNDS],
    round: u64,
    max: f64,
}

impl RecentMax {
    fn record(&mut self, round: u64, value: f64) {
        let index = |round: u64| (round % FILTER_ROUNDS as u64) as usize;
        if round != self.round {
            for passed in (self.round + 1..=round).take(FILTER_ROUNDS) {
                self.by_round[index(passed)] = 0.0;
            }
            self.round = round;
            self.max = self.by_round.into_iter().fold(0.0, f64::max);
        }
        let slot = &mut self.by_round[index(round)];
        *slot = slot.max(value);
        self.max = self.max.max(value);
    }
}

//! HyStart++ (RFC 9406): leaves the first slow start when the delay rises, before packets drop.

use super::Ack;

// RFC 9406 §4.3. Times are in microseconds.
const MIN_RTT_THRESH: u32 = 4_000;
const MAX_RTT_THRESH: u32 = 16_000;
const MIN_RTT_DIVISOR: u32 = 8;
const N_RTT_SAMPLE: u8 = 8;
const CSS_GROWTH_DIVISOR: u32 = 4;
const CSS_ROUNDS: u8 = 5;

const UNKNOWN: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub(super) struct HyStart {
    round_end: u64,
    last_round_rtt: u32,
    round_rtt: u32,
    /// The delay at which conservative slow start began.
    baseline_rtt: u32,
    samples: u8,
    conservative: bool,
    conservative_rounds: u8,
}

impl HyStart {
    pub const NEW: Self = Self {
        round_end: 0,
        last_round_rtt: UNKNOWN,
        round_rtt: UNKNOWN,
        baseline_rtt: UNKNOWN,
        samples: 0,
        conservative: false,
        conservative_rounds: 0,
    };

    /// The bytes to grow by, or `None` once slow start is over. The sender paces, so no limit
    /// applies to one ACK (§4.3).
    pub fn on_ack(&mut self, ack: &Ack) -> Option<u32> {
        // Data sent in answer to a round's first ACK belongs to the next round.
        if ack.acked_to > self.round_end {
            self.start_round(ack.sent_to);
        }
        if self.conservative_rounds >= CSS_ROUNDS {
            return None;
        }
        if let Some(rtt) = ack.rtt {
            self.on_sample(u32::try_from(rtt.as_nanos() / 1_000).unwrap_or(UNKNOWN));
        }
        Some(if self.conservative {
            ack.delivered / CSS_GROWTH_DIVISOR
        } else {
            ack.delivered
        })
    }

    fn start_round(&mut self, end: u64) {
        self.round_end = end;
        self.last_round_rtt = self.round_rtt;
        self.round_rtt = UNKNOWN;
        self.samples = 0;
        self.conservative_rounds += u8::from(self.conservative);
    }

    fn on_sample(&mut self, rtt: u32) {
        self.round_rtt = self.round_rtt.min(rtt);
        self.samples = self.samples.saturating_add(1);
        if self.samples < N_RTT_SAMPLE {
            return;
        }
        if !self.conservative {
            let rise = self.round_rtt.saturating_sub(self.last_round_rtt);
            let limit =
                (self.last_round_rtt / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH, MAX_RTT_THRESH);
            self.conservative = rise >= limit;
            self.baseline_rtt = self.round_rtt;
        } else if self.round_rtt < self.baseline_rtt {
            self.conservative = false;
            self.conservative_rounds = 0;
        }
    }
}

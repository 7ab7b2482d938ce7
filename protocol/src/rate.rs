//! A token bucket whose level cannot be measured from outside.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::time::{Instant, Span};

/// Each use costs a random amount, one token on average. With a fixed cost, counting the answers
/// to its own probes would tell one host how many went to another.
#[derive(Debug)]
pub(crate) struct Bucket {
    token: Span,
    depth: Span,
    full_at: Instant,
}

impl Bucket {
    pub fn new((per_second, burst): (u64, u64)) -> Self {
        let token = Span::from_secs(1) / per_second;
        Self {
            token,
            depth: token * burst,
            full_at: Instant::ZERO,
        }
    }

    pub fn take(&mut self, now: Instant, random: &mut StdRng) -> bool {
        if self.full_at - now >= self.depth {
            return false;
        }
        let cost = random.random_range(0..=2 * self.token.as_nanos());
        self.full_at = self.full_at.max(now) + Span::from_nanos(cost);
        true
    }
}

//! The stack's keyed functions of a flow, which a stranger cannot predict.

use std::hash::Hasher;

use rand::RngExt;
use rand::rngs::StdRng;
use siphasher::sip::SipHasher13;

use crate::address::Flow;
use crate::tcp::Origin;
use crate::time::Instant;

/// A keyed hash of flows.
#[derive(Clone, Copy)]
pub struct FlowHash(SipHasher13);

impl FlowHash {
    pub fn new(random: &mut StdRng) -> Self {
        Self(SipHasher13::new_with_key(&random.random()))
    }

    /// The hash of `flow` and `extra`.
    #[inline]
    pub fn of(&self, flow: &Flow, extra: u32) -> u64 {
        let mut hasher = self.0;
        if let (Some(local), Some(remote)) = (flow.local.v4(), flow.remote.v4()) {
            hasher.write_u64(u64::from(local.to_bits()) << 32 | u64::from(remote.to_bits()));
        } else {
            hasher.write(&flow.local.octets());
            hasher.write(&flow.remote.octets());
        }
        let ports = u64::from(flow.local_port) << 16 | u64::from(flow.remote_port);
        hasher.write_u64(ports << 32 | u64::from(extra));
        hasher.finish()
    }

    /// RFC 6528 §3, with a clock of 64 ns so that it outruns a fast connection's numbers.
    #[inline]
    pub fn origin(&self, flow: &Flow, now: Instant) -> Origin {
        let hash = self.of(flow, 0);
        Origin {
            seq: (hash as u32).wrapping_add((now.as_nanos() >> 6) as u32),
            timestamp_offset: (hash >> 32) as u32,
        }
    }
}

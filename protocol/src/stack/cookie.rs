//! SYN cookies (RFC 4987 §3.6) that remember the ENO offer, so a flood does not stop encryption.
//!
//! The cookie is our initial sequence number. From its top bit down:
//!
//! | Bits | Field |
//! |---|---|
//! | 20 | A keyed hash of the flow, the minute, the peer's sequence number and the last two fields |
//! | 4 | A keyed hash of the same without the peer's sequence number |
//! | 6 | The offer's [`Form`], or zero |
//! | 2 | The MSS, rounded down to one of four |
//!
//! The window scale, SACK and ECN travel in the low bits of our timestamp, which the peer echoes.

use rand::rngs::StdRng;

use super::keyed::FlowHash;
use crate::address::Flow;
use crate::eno::Form;
use crate::tcp::{PeerSyn, precedes};
use crate::time::{Instant, Span};
use crate::wire::tcp::Header;

/// A cookie is good for the rest of its period and all of the next.
const PERIOD: Span = Span::from_secs(60);
const SIZES: [u16; 4] = [536, 1220, 1400, 1460];

const DATA_MASK: u32 = 0xff;
const FLOW_MASK: u32 = 0xf00;

const NO_SCALE: u32 = 0x0f;
const SACK: u32 = 0x10;
const ECN: u32 = 0x20;
const OPTIONS_MASK: u32 = 0x3f;

/// Makes and checks cookies.
pub struct Cookies {
    hash: FlowHash,
    /// No cookie is accepted after this, so nobody can guess at them outside a flood.
    valid_until: Instant,
}

/// What an ACK's cookie shows.
pub enum Check {
    Valid(PeerSyn, Option<Form>),
    /// It looks like a later segment of a connection whose first was lost. Taking it would skip
    /// data and a reset would end the connection, so it is dropped, and the peer sends both again.
    Early,
    Invalid,
}

impl Cookies {
    pub fn new(random: &mut StdRng) -> Self {
        Self {
            hash: FlowHash::new(random),
            valid_until: Instant::ZERO,
        }
    }

    /// The sequence number for the SYN-ACK. Takes out of `peer` what the cookie cannot hold.
    pub fn issue(
        &mut self,
        now: Instant,
        flow: &Flow,
        peer: &mut PeerSyn,
        form: Option<Form>,
    ) -> u32 {
        self.valid_until = now + PERIOD * 2;
        if peer.timestamp.is_none() {
            (peer.window_scale, peer.sack, peer.ecn) = (None, false, false);
        }
        let size = SIZES
            .iter()
            .rposition(|&size| size <= peer.mss)
            .unwrap_or(0);
        let data = u32::from(form.map_or(0, Form::bits)) << 2 | size as u32;
        self.make(flow, period(now), peer.seq, data)
    }

    pub fn check(&self, now: Instant, flow: &Flow, ack: &Header) -> Check {
        if now >= self.valid_until {
            return Check::Invalid;
        }
        let (cookie, seq) = (ack.ack.wrapping_sub(1), ack.seq.wrapping_sub(1));
        let data = cookie & DATA_MASK;
        let periods = [period(now), period(now).wrapping_sub(1)];
        let errors = periods.map(|period| self.make(flow, period, seq, data) ^ cookie);
        if !errors.contains(&0) {
            let early = errors.iter().any(|error| error & FLOW_MASK == 0);
            return if early { Check::Early } else { Check::Invalid };
        }
        let options = ack
            .timestamps
            .map_or(NO_SCALE, |timestamps| timestamps.echo);
        let peer = PeerSyn {
            seq,
            mss: SIZES[data as usize & 3],
            window_scale: Some(options & NO_SCALE)
                .filter(|&s| s != NO_SCALE)
                .map(|s| s as u8),
            sack: options & SACK != 0,
            timestamp: ack.timestamps.map(|timestamps| timestamps.value),
            ecn: options & ECN != 0,
        };
        Check::Valid(peer, Form::from_bits((data >> 2) as u8))
    }

    fn make(&self, flow: &Flow, period: u32, seq: u32, data: u32) -> u32 {
        let of_flow = self.hash.of(flow, period << 8 | data);
        let of_seq = self.hash.of(flow, seq ^ (of_flow >> 32) as u32) >> 32;
        (of_seq as u32 & !(FLOW_MASK | DATA_MASK)) | (of_flow as u32 & FLOW_MASK) | data
    }
}

/// The latest timestamp up to `now` whose low bits hold the peer's options.
pub fn timestamp_with_options(now: u32, peer: &PeerSyn) -> u32 {
    let scale = peer.window_scale.map_or(NO_SCALE, u32::from);
    let options = scale | if peer.sack { SACK } else { 0 } | if peer.ecn { ECN } else { 0 };
    let value = now & !OPTIONS_MASK | options;
    if precedes(now, value) {
        value.wrapping_sub(OPTIONS_MASK + 1)
    } else {
        value
    }
}

fn period(now: Instant) -> u32 {
    (now.as_nanos() / PERIOD.as_nanos()) as u32
}

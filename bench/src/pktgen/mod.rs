//! The packet generator: stateless traffic on one queue, and what comes back of it.
//!
//! A frame is a copy of a template with a few fields patched. Sizes count the four bytes of the
//! frame check sequence and no VLAN tag, as RFC 2544 does.

mod capture;
mod layout;
mod meter;
mod neighbours;
mod noise;
mod receive;
mod report;
mod search;
mod send;
mod synthetic;
mod traffic;
mod wire;

use std::net::IpAddr;

pub use self::capture::{BadCapture, Capture, write};
pub use self::meter::{Meter, Totals};
pub use self::neighbours::{Host, resolve};
pub use self::noise::{NOISE_SOURCES, Noise, NoiseMaker, NoiseReport};
pub use self::receive::receive;
pub use self::report::Report;
pub use self::search::search;
pub use self::send::{Schedule, send};
pub use self::synthetic::{Kind, Shape, Sizes, Synthetic};
pub use self::traffic::Traffic;

/// The bytes of the frame check sequence, which a device adds.
const FCS: usize = 4;
/// What a frame takes of the wire beyond its size: the preamble and the gap.
const WIRE_OVERHEAD: usize = 20;

/// Why traffic cannot be made or sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The size leaves no room for the headers and the stamp.
    #[error("these frames need {0} bytes for their headers and stamp; raise --size")]
    TooSmall(usize),
    /// The link cannot carry the longest frame.
    #[error("an IP packet of {len} bytes exceeds the MTU of {mtu}; send less, or raise --mtu")]
    TooLarge {
        /// The longest packet.
        len: usize,
        /// The link's limit.
        mtu: u16,
    },
    /// The sources have too few addresses and ports.
    #[error("the sources have room for {0} flows; give --source a wider prefix")]
    TooManyFlows(u64),
    /// We have no address of the destination's family.
    #[error("no address of ours can reach {0}; give --address one of the same IP version")]
    NoAddress(IpAddr),
    /// The destination is neither on the link nor behind a gateway.
    #[error("there is no route to {0}; give --gateway or --mac")]
    NoRoute(IpAddr),
    /// The next hop did not say what its MAC is.
    #[error("{0} does not answer ARP or neighbour discovery; check the address, or give --mac")]
    Unresolved(IpAddr),
}

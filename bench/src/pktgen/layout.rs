//! Where a received frame's headers lie.

use std::net::IpAddr;
use std::ops::Range;

use enoline_protocol::wire::{ethernet, ipv4, ipv6};

/// The offsets in a frame that holds a whole IP packet.
pub struct Layout {
    pub protocol: u8,
    /// The source address, and then the destination.
    pub addresses: Range<usize>,
    /// What the IP header carries, without the frame's padding.
    pub payload: Range<usize>,
}

impl Layout {
    /// It checks no checksum, so that counting keeps up with any sender.
    #[inline]
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (link, packet) = ethernet::Header::parse(frame).ok()?;
        let at = frame.len() - packet.len();
        let word = |high: u8, low: u8| usize::from(u16::from_be_bytes([high, low]));
        let (protocol, addresses, payload) = match link.ether_type {
            ethernet::IPV4 => {
                let header = packet.first_chunk::<{ ipv4::HEADER_LEN }>()?;
                let len = usize::from(header[0] & 0xf) * 4;
                if len < ipv4::HEADER_LEN || word(header[6], header[7]) & 0x3fff != 0 {
                    return None;
                }
                (header[9], 12..20, len..word(header[2], header[3]))
            }
            ethernet::IPV6 => {
                let header = packet.first_chunk::<{ ipv6::HEADER_LEN }>()?;
                let end = ipv6::HEADER_LEN + word(header[4], header[5]);
                (header[6], 8..40, ipv6::HEADER_LEN..end)
            }
            _ => return None,
        };
        packet.get(payload.clone())?;
        Some(Self {
            protocol,
            addresses: at + addresses.start..at + addresses.end,
            payload: at + payload.start..at + payload.end,
        })
    }

    /// The source and the destination.
    #[inline]
    pub fn ends(&self, frame: &[u8]) -> [IpAddr; 2] {
        let both = &frame[self.addresses.clone()];
        match (both.as_chunks::<4>().0, both.as_chunks::<16>().0) {
            (_, &[source, destination]) => [source.into(), destination.into()],
            (v4, _) => [v4[0].into(), v4[1].into()],
        }
    }
}

/// The `N` bytes at `at`, if there are that many.
#[inline]
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

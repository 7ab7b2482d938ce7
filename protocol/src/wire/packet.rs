//! What IPv4 and IPv6 packets have in common.

use super::checksum::Sum;
use super::{DropReason, ethernet, ipv4, ipv6};
use crate::address::Address;

/// The protocol number of ICMP.
pub const ICMP: u8 = 1;
/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The protocol number of UDP.
pub const UDP: u8 = 17;
/// The protocol number of ICMPv6.
pub const ICMPV6: u8 = 58;

/// The length of a TCP header with no options.
pub const TCP_HEADER_LEN: usize = 20;
/// Where a TCP header keeps its checksum.
pub const TCP_CHECKSUM_AT: usize = 16;

/// The hop limit of the packets that we send, as IANA recommends.
pub const HOP_LIMIT: u8 = 64;

/// A packet's congestion mark (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// The transport does not take marks.
    #[default]
    NotEct = 0,
    /// The transport takes marks: ECT(1).
    Ect1 = 1,
    /// The transport takes marks: ECT(0).
    Ect0 = 2,
    /// A router met congestion.
    Ce = 3,
}

impl Ecn {
    /// The mark in the two lowest of `bits`.
    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::NotEct,
            1 => Self::Ect1,
            2 => Self::Ect0,
            _ => Self::Ce,
        }
    }
}

/// The fields of an IP header that we use. Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Who sent it.
    pub source: Address,
    /// Who it is for.
    pub destination: Address,
    /// What it carries, behind any extension headers.
    pub protocol: u8,
    /// Its congestion mark.
    pub ecn: Ecn,
    /// Its hop limit, or time to live.
    pub hop_limit: u8,
}

impl Header {
    /// An unmarked header with the usual hop limit.
    #[inline]
    pub fn new(source: Address, destination: Address, protocol: u8) -> Self {
        Self {
            source,
            destination,
            protocol,
            ecn: Ecn::NotEct,
            hop_limit: HOP_LIMIT,
        }
    }

    /// Whether it is an IPv4 header.
    #[inline]
    pub fn is_v4(&self) -> bool {
        self.destination.is_v4()
    }

    /// The EtherType of a frame that carries it.
    #[inline]
    pub fn ether_type(&self) -> u16 {
        if self.is_v4() {
            ethernet::IPV4
        } else {
            ethernet::IPV6
        }
    }

    /// The sum of the pseudo-header for a payload of `len` bytes.
    #[inline]
    pub fn pseudo_sum(&self, len: usize) -> Sum {
        Sum::pseudo_header(self.source, self.destination, self.protocol, len)
    }

    /// A packet of this header and `payload`, which routers may not fragment.
    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        if self.is_v4() {
            [&ipv4::emit(self, payload.len(), None)[..], payload].concat()
        } else {
            [&ipv6::emit(self, payload.len())[..], payload].concat()
        }
    }

    /// A packet that carries `piece` as one fragment of a payload.
    pub fn fragment(&self, fragment: Fragment, piece: &[u8]) -> Vec<u8> {
        if self.is_v4() {
            [&ipv4::emit(self, piece.len(), Some(fragment))[..], piece].concat()
        } else {
            ipv6::emit_fragment(self, fragment, piece)
        }
    }

    /// `payload` in packets of at most `mtu` bytes, as fragments named `id` if one is too few.
    pub fn packets(&self, payload: &[u8], mtu: usize, id: u32) -> Vec<Vec<u8>> {
        // IPv4 always takes the fragment form, which lets a narrower hop cut it further.
        let room = if self.is_v4() {
            mtu - ipv4::HEADER_LEN
        } else if ipv6::HEADER_LEN + payload.len() <= mtu {
            return vec![self.packet(payload)];
        } else {
            mtu - ipv6::HEADER_LEN - ipv6::FRAGMENT_HEADER_LEN
        };
        let step = if payload.len() <= room {
            room
        } else {
            room & !7
        };
        let emit = |(index, piece): (usize, &[u8])| {
            let offset = index * step;
            let more = offset + piece.len() < payload.len();
            self.fragment(Fragment { id, offset, more }, piece)
        };
        payload.chunks(step).enumerate().map(emit).collect()
    }
}

/// A fragment's place in its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// Names the packet. IPv4 carries the low sixteen bits.
    pub id: u32,
    /// Where its bytes go in the payload; a multiple of eight.
    pub offset: usize,
    /// Whether bytes follow it.
    pub more: bool,
}

impl Fragment {
    /// Whether it is a whole packet in itself (RFC 6946).
    pub fn is_atomic(&self) -> bool {
        self.offset == 0 && !self.more
    }
}

/// A parsed IP packet.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// Its header.
    pub header: Header,
    /// Its place, if it is a fragment or has an IPv6 fragment header.
    pub fragment: Option<Fragment>,
    /// All of it, without the link's padding.
    pub bytes: &'a [u8],
    /// Where the payload begins.
    pub payload_at: usize,
    /// Where the byte that names the payload's protocol is.
    pub protocol_at: usize,
}

impl<'a> Packet<'a> {
    /// Reads the packet in a frame of `ether_type`, stepping over options and extension headers.
    pub fn parse(ether_type: u16, bytes: &'a [u8]) -> Result<Self, DropReason> {
        match ether_type {
            ethernet::IPV4 => ipv4::parse(bytes),
            ethernet::IPV6 => ipv6::skip_extensions(ipv6::parse(bytes)?).map_err(|r| r.reason),
            _ => Err(DropReason::OtherEtherType),
        }
    }

    /// The bytes behind the headers.
    pub fn payload(&self) -> &'a [u8] {
        &self.bytes[self.payload_at..]
    }
}

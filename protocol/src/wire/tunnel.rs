//! IP in IP, in all four pairings of version (RFC 2003, RFC 2473, RFC 4213).

use super::packet::{Ecn, Header, Packet};
use super::{ethernet, ipv4, ipv6};

/// The protocol number of an IPv4 packet inside another packet.
pub const IPV4_INSIDE: u8 = 4;
/// The protocol number of an IPv6 packet inside another packet.
pub const IPV6_INSIDE: u8 = 41;

/// The EtherType of the packet that `outer` carries, if it carries one.
#[inline]
pub fn inner_type(outer: &Header) -> Option<u16> {
    match outer.protocol {
        IPV4_INSIDE => Some(ethernet::IPV4),
        IPV6_INSIDE => Some(ethernet::IPV6),
        _ => None,
    }
}

/// The outer packet, inner header and segment of plain TCP in a whole packet with no extension
/// headers, which is nearly all that a balancer sends.
#[inline(always)]
pub fn parse_plain_tcp(ether_type: u16, bytes: &[u8]) -> Option<(Packet<'_>, Header, &[u8])> {
    let outer = match ether_type {
        ethernet::IPV4 => ipv4::parse(bytes).ok()?,
        ethernet::IPV6 => ipv6::parse(bytes).ok()?,
        _ => return None,
    };
    let (inner, segment) = match (outer.header.protocol, outer.fragment) {
        (IPV4_INSIDE, None) => ipv4::parse_plain_tcp(outer.payload())?,
        (IPV6_INSIDE, None) => ipv6::parse_plain_tcp(outer.payload())?,
        _ => return None,
    };
    Some((outer, inner, segment))
}

/// RFC 6040 §4.2: the mark that leaves a tunnel. `None` if the tunnel met congestion and the packet
/// takes no mark, so that only its loss can tell the sender.
#[inline]
pub fn combine(outer: Ecn, inner: Ecn) -> Option<Ecn> {
    match (outer, inner) {
        (Ecn::Ce, Ecn::NotEct) => None,
        (Ecn::Ce, _) | (Ecn::Ect1, Ecn::Ect0) => Some(outer),
        _ => Some(inner),
    }
}

/// `packet`, of either version, as a balancer at `outer.source` would send it. For tests.
pub fn wrap(outer: Header, packet: &[u8]) -> Vec<u8> {
    let protocol = match packet.first().map(|byte| byte >> 4) {
        Some(6) => IPV6_INSIDE,
        _ => IPV4_INSIDE,
    };
    Header { protocol, ..outer }.packet(packet)
}

//! IPv4 headers (RFC 791).

use std::net::Ipv6Addr;

use super::checksum::Sum;
use super::packet::{Ecn, Fragment, Header, Packet, TCP};
use super::{DropReason, be16, be32, field};
use crate::address::Address;

/// The length of a header with no options.
pub const HEADER_LEN: usize = 20;

/// Version 4 with no options.
const PLAIN: u8 = 0x45;
const PROTOCOL_AT: usize = 9;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

/// The header and payload of a sound, whole TCP packet with no IP options. [`parse`] judges the
/// rest.
#[inline(always)]
pub fn parse_plain_tcp(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let fixed = bytes.first_chunk::<HEADER_LEN>()?;
    let payload = bytes.get(HEADER_LEN..usize::from(be16(fixed, 2)))?;
    let plain = fixed[0] == PLAIN
        && fixed[PROTOCOL_AT] == TCP
        && be16(fixed, 6) & (MORE_FRAGMENTS | OFFSET) == 0
        && Sum::of(fixed).is_valid();
    plain.then(|| (read(fixed), payload))
}

/// Reads a packet, skipping its options.
pub fn parse(bytes: &[u8]) -> Result<Packet<'_>, DropReason> {
    let mut packet = parse_quoted(bytes)?;
    if !Sum::of(&bytes[..packet.payload_at]).is_valid() {
        return Err(DropReason::BadIpChecksum);
    }
    let len = total_len(&packet);
    if len < packet.payload_at {
        return Err(DropReason::BadIpHeader);
    }
    packet.bytes = bytes.get(..len).ok_or(DropReason::TruncatedPacket)?;
    Ok(packet)
}

/// Reads the start of a packet as an ICMP error quotes it: cut short, and perhaps rewritten.
pub fn parse_quoted(bytes: &[u8]) -> Result<Packet<'_>, DropReason> {
    let fixed = bytes.first_chunk().ok_or(DropReason::TruncatedPacket)?;
    let payload_at = usize::from(fixed[0] & 0x0f) * 4;
    if fixed[0] >> 4 != 4 || payload_at < HEADER_LEN {
        return Err(DropReason::BadIpHeader);
    }
    if bytes.len() < payload_at {
        return Err(DropReason::TruncatedPacket);
    }
    let place = be16(fixed, 6);
    let fragment = Fragment {
        id: be16(fixed, 4).into(),
        offset: usize::from(place & OFFSET) * 8,
        more: place & MORE_FRAGMENTS != 0,
    };
    Ok(Packet {
        header: read(fixed),
        fragment: (!fragment.is_atomic()).then_some(fragment),
        bytes,
        payload_at,
        protocol_at: PROTOCOL_AT,
    })
}

/// The length that an IPv4 packet's header claims for it.
pub fn total_len(packet: &Packet<'_>) -> usize {
    be16(packet.bytes, 2).into()
}

/// The header for `payload_len` bytes. With no `fragment` it forbids fragmenting, and so needs no
/// identification (RFC 6864 §4.1).
#[inline(always)]
pub fn emit(header: &Header, payload_len: usize, fragment: Option<Fragment>) -> [u8; HEADER_LEN] {
    let (id, place) = fragment.map_or((0, DONT_FRAGMENT), |fragment| {
        let more = if fragment.more { MORE_FRAGMENTS } else { 0 };
        (fragment.id as u16, (fragment.offset / 8) as u16 | more)
    });
    let len = (HEADER_LEN + payload_len) as u16;
    let mut words = [
        u32::from_be_bytes([PLAIN, header.ecn as u8, 0, 0]) | u32::from(len),
        (u32::from(id) << 16) | u32::from(place),
        u32::from_be_bytes([header.hop_limit, header.protocol, 0, 0]),
        header.source.bits() as u32,
        header.destination.bits() as u32,
    ];
    words[2] |= u32::from(Sum::of_words(words).finish());
    field(words.map(u32::to_be_bytes).as_flattened(), 0)
}

#[inline]
fn address(fixed: &[u8; HEADER_LEN], at: usize) -> Address {
    Ipv6Addr::from_bits((0xffff << 32) | u128::from(be32(fixed, at))).into()
}

#[inline]
fn read(fixed: &[u8; HEADER_LEN]) -> Header {
    Header {
        source: address(fixed, 12),
        destination: address(fixed, 16),
        protocol: fixed[PROTOCOL_AT],
        ecn: Ecn::from_bits(fixed[1]),
        hop_limit: fixed[8],
    }
}

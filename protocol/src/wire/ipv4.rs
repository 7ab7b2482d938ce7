//! IPv4 headers (RFC 791).

use std::net::Ipv4Addr;

use super::checksum::Sum;
use super::packet::{Ecn, Fragment, Header, Packet, TCP};
use super::{DropReason, be16, field};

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
#[inline]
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
#[inline]
pub fn emit(header: &Header, payload_len: usize, fragment: Option<Fragment>) -> [u8; HEADER_LEN] {
    let (id, place) = fragment.map_or((0, DONT_FRAGMENT), |fragment| {
        let more = if fragment.more { MORE_FRAGMENTS } else { 0 };
        (fragment.id as u16, (fragment.offset / 8) as u16 | more)
    });
    let mut out = [0; HEADER_LEN];
    out[0] = PLAIN;
    out[1] = header.ecn as u8;
    out[2..4].copy_from_slice(&((HEADER_LEN + payload_len) as u16).to_be_bytes());
    out[4..6].copy_from_slice(&id.to_be_bytes());
    out[6..8].copy_from_slice(&place.to_be_bytes());
    out[8] = header.hop_limit;
    out[PROTOCOL_AT] = header.protocol;
    out[12..16].copy_from_slice(&header.source.octets()[12..]);
    out[16..].copy_from_slice(&header.destination.octets()[12..]);
    let checksum = Sum::of(&out).finish();
    out[10..12].copy_from_slice(&checksum.to_be_bytes());
    out
}

#[inline]
fn read(fixed: &[u8; HEADER_LEN]) -> Header {
    Header {
        source: Ipv4Addr::from(field::<4>(fixed, 12)).into(),
        destination: Ipv4Addr::from(field::<4>(fixed, 16)).into(),
        protocol: fixed[PROTOCOL_AT],
        ecn: Ecn::from_bits(fixed[1]),
        hop_limit: fixed[8],
    }
}

//! Whole frames, built and taken apart on the heap, for tests, simulators and tools.

use super::DropReason;
use super::ethernet::{self, Mac};
use super::icmp::{self, Complaint};
use super::packet::{Ecn, Header, Packet, TCP, TCP_CHECKSUM_AT, TCP_HEADER_LEN};
use crate::address::Address;

/// A TCP segment with the headers around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpFrame<'a> {
    /// The sending station.
    pub source_mac: Mac,
    /// The receiving station.
    pub destination_mac: Mac,
    /// The VLAN, if tagged.
    pub vlan: Option<u16>,
    /// The sender's address.
    pub source: Address,
    /// The receiver's address.
    pub destination: Address,
    /// The congestion mark.
    pub ecn: Ecn,
    /// The TCP header and payload.
    pub segment: &'a [u8],
}

impl<'a> TcpFrame<'a> {
    /// An untagged, unmarked frame between two stations.
    pub fn new(from: (Mac, Address), to: (Mac, Address), segment: &'a [u8]) -> Self {
        Self {
            source_mac: from.0,
            destination_mac: to.0,
            vlan: None,
            source: from.1,
            destination: to.1,
            ecn: Ecn::NotEct,
            segment,
        }
    }

    /// Takes a frame apart and verifies its checksums.
    pub fn parse(frame: &'a [u8]) -> Result<Self, DropReason> {
        let (link, rest) = ethernet::Header::parse(frame)?;
        let packet = Packet::parse(link.ether_type, rest)?;
        let (header, segment) = (packet.header, packet.payload());
        if header.protocol != TCP {
            return Err(DropReason::OtherProtocol);
        }
        if packet.fragment.is_some_and(|f| !f.is_atomic()) {
            return Err(DropReason::BadFragment);
        }
        if segment.len() < TCP_HEADER_LEN {
            return Err(DropReason::ShortSegment);
        }
        if !header.pseudo_sum(segment.len()).with(segment).is_valid() {
            return Err(DropReason::BadTcpChecksum);
        }
        Ok(Self {
            source_mac: link.source,
            destination_mac: link.destination,
            vlan: link.vlan,
            source: header.source,
            destination: header.destination,
            ecn: header.ecn,
            segment,
        })
    }

    /// The frame's bytes, with correct checksums whatever the segment's field held.
    pub fn emit(&self) -> Vec<u8> {
        let header = Header {
            ecn: self.ecn,
            ..Header::new(self.source, self.destination, TCP)
        };
        let mut segment = self.segment.to_vec();
        let checksum_field = TCP_CHECKSUM_AT..TCP_CHECKSUM_AT + 2;
        if let Some(field) = segment.get_mut(checksum_field.clone()) {
            field.fill(0);
            let checksum = header.pseudo_sum(segment.len()).with(&segment).finish();
            segment[checksum_field].copy_from_slice(&checksum.to_be_bytes());
        }
        let link = ethernet::Header {
            destination: self.destination_mac,
            source: self.source_mac,
            vlan: self.vlan,
            ether_type: header.ether_type(),
        };
        link.frame(&header.packet(&segment))
    }
}

/// The frame that tells the sender of `frame` that it exceeds a link's `mtu`.
pub fn too_big(frame: &[u8], mtu: u16) -> Result<Vec<u8>, DropReason> {
    complain(frame, Complaint::TooBig { mtu })
}

/// The frame that tells the sender of `frame` that its port (`hard`) or host is unreachable.
pub fn unreachable(frame: &[u8], hard: bool) -> Result<Vec<u8>, DropReason> {
    if hard {
        complain(frame, Complaint::PortUnreachable)
    } else {
        complain(frame, Complaint::HostUnreachable)
    }
}

/// An ICMP error that quotes `frame` and comes from its destination.
fn complain(frame: &[u8], complaint: Complaint) -> Result<Vec<u8>, DropReason> {
    let (link, rest) = ethernet::Header::parse(frame)?;
    let packet = Packet::parse(link.ether_type, rest)?;
    let header = icmp::header(packet.header.destination, packet.header.source);
    let back = ethernet::Header {
        destination: link.source,
        source: link.destination,
        ..link
    };
    Ok(back.frame(&header.packet(&complaint.emit(&header, packet.bytes))))
}

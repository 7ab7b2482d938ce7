//! Sorting frames by who needs them. Whoever gets a frame judges whether it is sound.

use crate::address::{Address, Flow};
use crate::wire::icmp::{self, Message};
use crate::wire::packet::{Header, ICMP, ICMPV6, Packet, TCP};
use crate::wire::{ethernet, ipv4, ipv6, tunnel};

/// What a received frame concerns. A balancer's wrapper counts as what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// A segment of this flow, or an ICMP error that quotes one.
    Flow(Flow),
    /// ARP, neighbour discovery or a multicast query. Each engine has its own neighbour table.
    Neighbours,
    /// A piece of a segment for this address. Only the first piece has the ports, and it may come
    /// last, so every engine reassembles the segment and its owner keeps it.
    TcpFragment(Address),
    /// An echo request for this address.
    Ping(Address),
    /// Anything else.
    Other,
}

impl Traffic {
    /// Sorts an Ethernet frame.
    #[inline]
    pub fn of(frame: &[u8]) -> Self {
        let Ok((link, rest)) = ethernet::Header::parse(frame) else {
            return Self::Other;
        };
        if link.ether_type == ethernet::IPV4
            && let Some((header, segment)) = ipv4::parse_plain_tcp(rest)
        {
            return Self::of_segment(&header, segment);
        }
        if link.ether_type == ethernet::IPV6
            && let Some((header, segment)) = ipv6::parse_plain_tcp(rest)
        {
            return Self::of_segment(&header, segment);
        }
        Self::of_other(link.ether_type, rest)
    }

    /// Sorts the payload of a TCP packet.
    #[inline(always)]
    pub fn of_segment(header: &Header, segment: &[u8]) -> Self {
        let Some(&[a, b, c, d]) = segment.first_chunk() else {
            return Self::Other;
        };
        Self::Flow(Flow {
            local: header.destination,
            remote: header.source,
            local_port: u16::from_be_bytes([c, d]),
            remote_port: u16::from_be_bytes([a, b]),
        })
    }

    #[inline(never)]
    fn of_other(ether_type: u16, bytes: &[u8]) -> Self {
        match tunnel::parse_plain_tcp(ether_type, bytes) {
            Some((_, header, segment)) => Self::of_segment(&header, segment),
            None if ether_type == ethernet::ARP => Self::Neighbours,
            None => Self::of_rare(ether_type, bytes, false),
        }
    }

    #[cold]
    fn of_rare(ether_type: u16, bytes: &[u8], wrapped: bool) -> Self {
        let Ok(packet) = Packet::parse(ether_type, bytes) else {
            return Self::Other;
        };
        let header = &packet.header;
        let is_piece = packet.fragment.is_some_and(|piece| !piece.is_atomic());
        match tunnel::inner_type(header).filter(|_| !wrapped) {
            Some(_) if is_piece => return Self::TcpFragment(header.destination),
            Some(inner) => return Self::of_rare(inner, packet.payload(), true),
            None => {}
        }
        match (header.protocol, header.is_v4()) {
            (TCP, _) | (ipv6::DESTINATION_OPTIONS, false) if is_piece => {
                Self::TcpFragment(header.destination)
            }
            _ if is_piece => Self::Other,
            (TCP, _) => Self::of_segment(header, packet.payload()),
            (ICMP, true) | (ICMPV6, false) => match icmp::parse(header, packet.payload()) {
                Ok(Message::Error { flow, .. }) => Self::Flow(flow),
                Ok(_) if wrapped => Self::Other,
                Ok(Message::Discovery | Message::ListenerQuery) => Self::Neighbours,
                Ok(Message::EchoRequest) => Self::Ping(header.destination),
                Err(_) => Self::Other,
            },
            _ => Self::Other,
        }
    }
}

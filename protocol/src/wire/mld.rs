//! Multicast listener discovery (RFC 3810, and RFC 2710 for older queriers).

use std::net::{IpAddr, Ipv6Addr};

use super::packet::{Header, ICMPV6};
use super::{DropReason, be16, field, icmp, ipv6};
use crate::address::Address;
use crate::time::Span;

/// Where version 2 reports go.
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
/// The groups that fit one version 2 report on any link.
pub const GROUPS_PER_REPORT: usize = 60;

/// A hop-by-hop header holding a router alert for MLD (RFC 2711).
const ROUTER_ALERT: [u8; 8] = [ICMPV6, 0, 5, 2, 0, 0, 1, 0];

/// A router or switch asks who listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The group asked about, or `None` for all.
    pub group: Option<Address>,
    /// How long the answer may take.
    pub max_delay: Span,
    /// Whether the querier understands only version 1.
    pub version_1: bool,
}

impl Query {
    /// Reads a query whose checksum is good.
    pub fn parse(header: &Header, message: &[u8]) -> Result<Self, DropReason> {
        let from_link = matches!(header.source.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
        // §8.1: the length tells the versions apart.
        if !from_link || header.hop_limit != 1 || !matches!(message.len(), 24 | 28..) {
            return Err(DropReason::BadListenerQuery);
        }
        let group = Ipv6Addr::from(field::<16>(message, 8));
        Ok(Self {
            group: (!group.is_unspecified()).then(|| group.into()),
            // Codes from 32,768 up stand for longer still (§5.1.3), so this is never late.
            max_delay: Span::from_millis(be16(message, 4).into()),
            version_1: message.len() == 24,
        })
    }
}

/// Why a version 2 report is sent (§5.2.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    /// We were asked, and listen to every source.
    Listening = 2,
    /// We have begun to listen to every source.
    Joined = 4,
}

/// A packet for [`ALL_ROUTERS`] that reports up to [`GROUPS_PER_REPORT`] groups.
pub fn report(source: Address, record: Record, groups: &[Address]) -> Vec<u8> {
    let mut body = (groups.len() as u32).to_be_bytes().to_vec();
    for group in groups {
        body.extend([record as u8, 0, 0, 0]);
        body.extend(group.octets());
    }
    packet(source, ALL_ROUTERS.into(), 143, &[&body])
}

/// A version 1 report, which goes to `group` itself.
pub fn report_v1(source: Address, group: Address) -> Vec<u8> {
    packet(source, group, 131, &[&[0; 4], &group.octets()])
}

fn packet(source: Address, destination: Address, kind: u8, body: &[&[u8]]) -> Vec<u8> {
    let inner = icmp::header(source, destination);
    let outer = Header {
        protocol: ipv6::HOP_BY_HOP,
        hop_limit: 1,
        ..inner
    };
    outer.packet(&[&ROUTER_ALERT[..], &icmp::emit(&inner, kind, 0, body)].concat())
}

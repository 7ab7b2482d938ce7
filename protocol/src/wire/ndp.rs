//! Neighbour solicitations and advertisements (RFC 4861).

use std::net::Ipv6Addr;

use super::ethernet::{self, Mac};
use super::packet::Header;
use super::{DropReason, field, icmp, ipv6};
use crate::address::Address;

/// Only a sender on the link can make a packet arrive with this hop limit.
const HOP_LIMIT: u8 = 255;
const FIXED_LEN: usize = 24;

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

const BAD: DropReason = DropReason::BadNeighbourDiscovery;

/// Whether a message asks or answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Who has the target address?
    Solicitation,
    /// The target address is here.
    Advertisement {
        /// Whether it answers a solicitation.
        solicited: bool,
        /// Whether it replaces a MAC that is already known.
        overrides: bool,
    },
}

/// A solicitation or an advertisement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// Which of the two.
    pub kind: Kind,
    /// The address in question.
    pub target: Address,
    /// The sender's MAC in a solicitation, the target's in an advertisement.
    pub mac: Option<Mac>,
}

impl Message {
    /// Reads a message whose checksum is good, with the checks of §7.1.
    pub fn parse(header: &Header, message: &[u8]) -> Result<Self, DropReason> {
        let (fixed, options) = message.split_first_chunk::<FIXED_LEN>().ok_or(BAD)?;
        let (kind, option) = match (fixed[0], fixed[1]) {
            (SOLICITATION, 0) => (Kind::Solicitation, SOURCE_MAC),
            (ADVERTISEMENT, 0) => {
                let kind = Kind::Advertisement {
                    solicited: fixed[4] & SOLICITED != 0,
                    overrides: fixed[4] & OVERRIDE != 0,
                };
                (kind, TARGET_MAC)
            }
            _ => return Err(BAD),
        };
        let message = Self {
            kind,
            target: Ipv6Addr::from(field::<16>(fixed, 8)).into(),
            mac: find_mac(options, option)?,
        };
        message.suits(header).then_some(message).ok_or(BAD)
    }

    fn suits(&self, header: &Header) -> bool {
        let from_nobody = header.source.ip().is_unspecified();
        let addressed_well = match self.kind {
            Kind::Solicitation if from_nobody => {
                self.mac.is_none() && header.destination == ipv6::solicited_node(self.target)
            }
            Kind::Solicitation => true,
            Kind::Advertisement { solicited, .. } => {
                !(from_nobody || solicited && header.destination.ip().is_multicast())
            }
        };
        addressed_well
            && header.hop_limit == HOP_LIMIT
            && !self.target.is_v4()
            && !self.target.ip().is_multicast()
    }

    /// The IPv6 packet that carries the message.
    pub fn packet(&self, source: Address, destination: Address) -> Vec<u8> {
        let (kind, flags, option) = match self.kind {
            Kind::Solicitation => (SOLICITATION, 0, SOURCE_MAC),
            Kind::Advertisement {
                solicited,
                overrides,
            } => {
                let flags = (u8::from(solicited) * SOLICITED) | (u8::from(overrides) * OVERRIDE);
                (ADVERTISEMENT, flags, TARGET_MAC)
            }
        };
        let option = self.mac.map(|mac| [&[option, 1][..], &mac].concat());
        let option = option.unwrap_or_default();
        let header = Header {
            hop_limit: HOP_LIMIT,
            ..icmp::header(source, destination)
        };
        let body = [&[flags, 0, 0, 0][..], &self.target.octets(), &option];
        header.packet(&icmp::emit(&header, kind, 0, &body))
    }
}

fn find_mac(mut options: &[u8], wanted: u8) -> Result<Option<Mac>, DropReason> {
    let mut found = None;
    while !options.is_empty() {
        let units = options.get(1).filter(|&&units| units > 0).ok_or(BAD)?;
        let len = usize::from(*units) * 8;
        let (option, rest) = options.split_at_checked(len).ok_or(BAD)?;
        if option[0] == wanted {
            let mac = Mac::try_from(&option[2..]).ok();
            found = Some(mac.filter(|&mac| ethernet::is_station(mac)).ok_or(BAD)?);
        }
        options = rest;
    }
    Ok(found)
}

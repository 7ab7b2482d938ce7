//! Packets that a balancer has wrapped in IP. Replies go straight to the client, unwrapped.

use std::ops::Range;

use super::receive::{Origin, Outcome};
use super::{Config, DropReason, Interface};
use crate::address::Address;
use crate::link::{Buffer, Checksum};
use crate::prefixes::PrefixSet;
use crate::time::Instant;
use crate::wire::packet::{Header, Packet};
use crate::wire::{ethernet, ipv4, ipv6, tunnel};

/// Who may send us wrapped packets.
#[derive(Debug)]
pub(super) struct Balancers {
    senders: PrefixSet,
    /// The longest header that one of them adds.
    overhead: u16,
}

impl Balancers {
    pub fn new(config: &Config) -> Self {
        let lengths = config
            .balancers
            .iter()
            .map(|net| match net.addr().is_ipv4() {
                true => ipv4::HEADER_LEN as u16,
                false => ipv6::HEADER_LEN as u16,
            });
        Self {
            senders: PrefixSet::new(&config.balancers, &[]),
            overhead: lengths.max().unwrap_or(0),
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.overhead > 0
    }

    /// Nothing is sent to an outer source, and Katran makes one up for each flow, so it need not be
    /// an address that a peer could have.
    #[inline]
    pub fn include(&self, source: Address) -> bool {
        self.senders.contains(source)
    }
}

impl Interface {
    /// The longest packet that a peer can send to `local`, leaving room for a balancer's header.
    #[inline]
    pub fn receive_mtu(&self, local: Address) -> u16 {
        match self.balancers.any() && self.addresses.is_service(local) {
            true => self.mtu - self.balancers.overhead,
            false => self.mtu,
        }
    }

    /// The short path: a segment's header and place in the frame, if
    /// [`on_wrapped`](Self::on_wrapped) would only pass it on. Its IP packet is at `link_len`.
    #[inline(never)]
    pub(super) fn unwrap_plain_tcp<B: Buffer>(
        &mut self,
        ether_type: u16,
        link_len: usize,
        frame: &B,
    ) -> Option<(Header, Range<usize>)> {
        let bytes = &frame.bytes()[link_len..];
        let (outer, mut inner, segment) = tunnel::parse_plain_tcp(ether_type, bytes)?;
        self.check_wrapper(&outer.header).ok()?;
        inner.ecn = tunnel::combine(outer.header.ecn, inner.ecn)?;
        if !self.addresses.is_service(inner.destination)
            || !self.addresses.could_be_peer(inner.source)
        {
            return None;
        }
        let checksum = inner_checksum(frame.checksum());
        (self.check_segment(&inner, segment, checksum, B::add_to_sum)).ok()?;
        let inner_len = match inner.is_v4() {
            true => ipv4::HEADER_LEN,
            false => ipv6::HEADER_LEN,
        };
        let start = link_len + outer.payload_at + inner_len;
        Some((inner, start..start + segment.len()))
    }

    /// A balancer passes on whatever strangers send to a service address, so a wrapper that is
    /// addressed to one is no balancer's own, whatever source it names.
    #[inline]
    pub(super) fn check_wrapper(&self, outer: &Header) -> Result<(), DropReason> {
        if !self.balancers.include(outer.source) {
            Err(DropReason::UnlistedBalancer)
        } else if !self.addresses.answers_for(outer.destination) {
            Err(DropReason::OtherAddress)
        } else {
            Ok(())
        }
    }

    /// Handles the packet of `ether_type` inside `outer`, which is whole and has been checked.
    pub(super) fn on_wrapped(
        &mut self,
        now: Instant,
        origin: Origin,
        outer: &Packet<'_>,
        ether_type: u16,
    ) -> Result<Outcome, DropReason> {
        if origin.to_group {
            return Err(DropReason::NotUnicast);
        }
        let mut inner = match ether_type {
            ethernet::IPV4 => ipv4::parse(outer.payload())?,
            _ => ipv6::parse(outer.payload())?,
        };
        if !self.addresses.is_service(inner.header.destination) {
            return Err(DropReason::NotAServiceAddress);
        }
        let ecn = tunnel::combine(outer.header.ecn, inner.header.ecn);
        inner.header.ecn = ecn.ok_or(DropReason::TunnelCongestion)?;
        let origin = Origin {
            wrapped: true,
            fragmented: false,
            checksum: inner_checksum(origin.checksum),
            ..origin
        };
        Ok(self.on_packet(now, origin, inner)?.behind(outer.payload_at))
    }
}

/// A device that calls a frame good may not have looked inside the wrapper. It may also mean that
/// the frame never left this machine, and that its checksum was never finished.
#[inline]
fn inner_checksum(verdict: Checksum) -> Checksum {
    match verdict {
        Checksum::Good => Checksum::MaybeUnfinished,
        other => other,
    }
}

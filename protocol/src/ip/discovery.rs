//! Asking for neighbours' MACs and answering for ours, by ARP and by neighbour discovery.

use std::net::Ipv4Addr;

use super::neighbours::{Claim, Solicitation};
use super::receive::Origin;
use super::{DropReason, Interface};
use crate::address::Address;
use crate::time::Instant;
use crate::wire::arp::{self, Operation};
use crate::wire::ethernet::{self, Mac};
use crate::wire::ipv6;
use crate::wire::ndp::{self, Kind};

impl Interface {
    pub(super) fn on_arp(
        &mut self,
        now: Instant,
        origin: Origin,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let message = arp::Message::parse(bytes)?;
        let sender = Address::from(message.sender);
        if message.sender_mac == self.mac {
            return Err(DropReason::BadSourceMac);
        }
        if self.addresses.answers_for(sender) {
            self.defend(now, sender);
            return Err(DropReason::AddressConflict);
        }
        // A probe (RFC 5227 §2.1.1) has no sender, and is answered like any request.
        if !message.sender.is_unspecified() && !self.addresses.could_be_peer(sender) {
            return Err(DropReason::BadSourceAddress);
        }
        let for_us = self.addresses.answers_for(message.target.into());
        let asks = message.operation == Operation::Request;
        // RFC 826: any message updates a neighbour that we know, but only one for us adds one.
        let claim = Claim {
            address: sender,
            mac: Some(message.sender_mac),
            creates: for_us && asks,
            solicited: for_us && !asks && !origin.to_group,
            overrides: true,
        };
        self.learn(now, claim);
        if for_us && asks {
            let reply = arp::Message {
                operation: Operation::Reply,
                sender_mac: self.mac,
                sender: message.target,
                target_mac: message.sender_mac,
                target: message.sender,
            };
            self.post(message.sender_mac, ethernet::ARP, &reply.emit());
        }
        let is_announcement = message.sender == message.target;
        (for_us || is_announcement)
            .then_some(())
            .ok_or(DropReason::OtherAddress)
    }

    pub(super) fn on_discovery(
        &mut self,
        now: Instant,
        origin: Origin,
        source: Address,
        message: ndp::Message,
    ) -> Result<(), DropReason> {
        let about_us = self.addresses.answers_for(message.target);
        match message.kind {
            _ if self.addresses.answers_for(source) => return Err(DropReason::AddressConflict),
            Kind::Advertisement { .. } if about_us => return Err(DropReason::AddressConflict),
            Kind::Advertisement {
                solicited,
                overrides,
            } => {
                let claim = Claim {
                    address: message.target,
                    mac: message.mac,
                    creates: false,
                    solicited,
                    overrides,
                };
                self.learn(now, claim);
            }
            Kind::Solicitation if !about_us => return Err(DropReason::OtherAddress),
            // RFC 4861 §7.2.4: another host wants our address, and can hear only a multicast.
            Kind::Solicitation if source.ip().is_unspecified() => self.advertise(message.target),
            Kind::Solicitation => self.on_solicitation(now, origin, source, message),
        }
        Ok(())
    }

    fn on_solicitation(
        &mut self,
        now: Instant,
        origin: Origin,
        source: Address,
        ask: ndp::Message,
    ) {
        let claim = Claim {
            address: source,
            mac: ask.mac,
            creates: true,
            solicited: false,
            overrides: true,
        };
        self.learn(now, claim);
        let packet = self.advertisement(ask.target, source, true);
        self.post(ask.mac.unwrap_or(origin.mac), ethernet::IPV6, &packet);
    }

    /// The one way into the neighbour table for what the link says.
    fn learn(&mut self, now: Instant, claim: Claim) {
        let address = claim.address;
        let on_link =
            self.neighbours.is_gateway(address) || self.next_hop(address) == Some(address);
        if on_link && claim.mac != Some(self.mac) {
            self.neighbours.learn(now, claim, &mut self.counters);
        }
    }

    /// Asks for the neighbours whose timers are due.
    pub(super) fn solicit_due(&mut self, now: Instant) {
        while let Some(question) = self.neighbours.next_due(now, &mut self.counters) {
            if self.neighbours.is_gateway(question.target)
                || self.solicitation_rate.take(now, &mut self.random)
            {
                self.solicit(question);
            } else {
                self.counters.drops.add(DropReason::RateLimited);
            }
        }
    }

    fn solicit(&mut self, Solicitation { target, mac }: Solicitation) {
        let Some(source) = self.addresses.facing(target, target) else {
            return;
        };
        self.counters.solicitations += 1;
        if let (Some(sender), Some(target)) = (source.v4(), target.v4()) {
            let request = self.arp_request(sender, target).emit();
            return self.post_question(mac.unwrap_or(ethernet::BROADCAST), ethernet::ARP, &request);
        }
        let group = ipv6::solicited_node(target);
        let (to, destination) = mac.map_or((ipv6::group_mac(group), group), |mac| (mac, target));
        let message = ndp::Message {
            kind: Kind::Solicitation,
            target,
            mac: Some(self.mac),
        };
        self.post_question(to, ethernet::IPV6, &message.packet(source, destination));
    }

    /// Tells the whole link that `address` is at our MAC (RFC 5227 §2.3, RFC 4861 §7.2.6).
    pub(super) fn advertise(&mut self, address: Address) {
        if let Some(ip) = address.v4() {
            let request = self.arp_request(ip, ip).emit();
            return self.post(ethernet::BROADCAST, ethernet::ARP, &request);
        }
        let everyone = ipv6::ALL_NODES.into();
        let packet = self.advertisement(address, everyone, false);
        self.post(ipv6::group_mac(everyone), ethernet::IPV6, &packet);
    }

    fn advertisement(&self, target: Address, destination: Address, solicited: bool) -> Vec<u8> {
        let message = ndp::Message {
            kind: Kind::Advertisement {
                solicited,
                overrides: true,
            },
            target,
            mac: Some(self.mac),
        };
        message.packet(target, destination)
    }

    fn arp_request(&self, sender: Ipv4Addr, target: Ipv4Addr) -> arp::Message {
        arp::Message {
            operation: Operation::Request,
            sender_mac: self.mac,
            sender,
            target_mac: Mac::default(),
            target,
        }
    }
}

//! Just enough ARP and neighbour discovery to find a next hop, and to be found.

use std::net::IpAddr;

use enoline_dataplane::Config;
use enoline_dataplane::dpdk::Queue;
use enoline_protocol::address::Address;
use enoline_protocol::ip::IpNet;
use enoline_protocol::link::Buffer;
use enoline_protocol::wire::ethernet::{self, Mac};
use enoline_protocol::wire::{arp, ipv6, ndp, packet};

use super::wire::Wire;
use super::{Error, Meter};

/// The nanoseconds between questions, and how many are asked.
const RETRY: u64 = 250_000_000;
const QUESTIONS: u64 = 40;

/// Who we are on the link.
pub struct Host<'a> {
    /// Our addresses, routes and VLAN.
    pub config: &'a Config,
    /// Our Ethernet address.
    pub mac: Mac,
}

/// What an ARP or neighbour discovery message tells.
pub(super) struct Heard {
    pub neighbour: (IpAddr, Mac),
    /// The frame to answer it with.
    pub answer: Option<Vec<u8>>,
}

/// The MAC of the next hop to `destination`. It asks for ten seconds.
pub fn resolve(
    queue: &mut Queue,
    host: &Host,
    destination: IpAddr,
    meter: &Meter,
) -> Result<Mac, Error> {
    let next_hop = host.next_hop(destination)?;
    let question = host.question(next_hop)?;
    let (mut wire, mut asked) = (Wire::new(queue, host), 0);
    while wire.now < QUESTIONS * RETRY && !meter.is_stopped() {
        if wire.now >= asked * RETRY {
            wire.say(question.clone());
            asked += 1;
        }
        wire.turn();
        for frame in wire.queue.receive() {
            match wire.overhear(frame.bytes()) {
                Some((ip, mac)) if ip == next_hop => return Ok(mac),
                _ => {}
            }
        }
    }
    Err(Error::Unresolved(next_hop))
}

impl Host<'_> {
    #[inline]
    pub(super) fn owns(&self, ip: IpAddr) -> bool {
        self.config.addresses.iter().any(|net| net.addr() == ip)
            || self.config.sources.iter().any(|net| net.contains(&ip))
    }

    /// Reads `frame`, if it is about neighbours.
    #[inline]
    pub(super) fn hear(&self, frame: &[u8]) -> Option<Heard> {
        let (link, body) = ethernet::Header::parse(frame).ok()?;
        match link.ether_type {
            ethernet::ARP => self.hear_arp(&link, body),
            ethernet::IPV6 if body.get(6) == Some(&packet::ICMPV6) => self.hear_ndp(&link, body),
            _ => None,
        }
    }

    #[cold]
    fn hear_arp(&self, link: &ethernet::Header, body: &[u8]) -> Option<Heard> {
        let message = arp::Message::parse(body).ok()?;
        let reply = arp::Message {
            operation: arp::Operation::Reply,
            sender_mac: self.mac,
            sender: message.target,
            target_mac: message.sender_mac,
            target: message.sender,
        };
        let asked =
            message.operation == arp::Operation::Request && self.owns(message.target.into());
        (link.vlan == self.config.vlan).then(|| Heard {
            neighbour: (message.sender.into(), message.sender_mac),
            answer: asked.then(|| self.frame(message.sender_mac, ethernet::ARP, &reply.emit())),
        })
    }

    #[cold]
    fn hear_ndp(&self, link: &ethernet::Header, body: &[u8]) -> Option<Heard> {
        let packet = ipv6::parse(body).ok()?;
        let (header, body) = (packet.header, packet.payload());
        let intact = header.pseudo_sum(body.len()).with(body).is_valid();
        let message = ndp::Message::parse(&header, body).ok();
        let message = message.filter(|_| intact && link.vlan == self.config.vlan)?;
        let (mac, asks) = (
            message.mac.unwrap_or(link.source),
            message.kind == ndp::Kind::Solicitation,
        );
        let reply = ndp::Message {
            kind: ndp::Kind::Advertisement {
                solicited: true,
                overrides: true,
            },
            target: message.target,
            mac: Some(self.mac),
        };
        let asked = asks && self.owns(message.target.ip()) && !header.source.ip().is_unspecified();
        let answer = || {
            self.frame(
                mac,
                ethernet::IPV6,
                &reply.packet(message.target, header.source),
            )
        };
        Some(Heard {
            neighbour: (if asks { header.source } else { message.target }.ip(), mac),
            answer: asked.then(answer),
        })
    }

    fn next_hop(&self, destination: IpAddr) -> Result<IpAddr, Error> {
        let config = self.config;
        let on_link = config.addresses.iter().map(|&net| (net, None));
        let default = |&gateway: &IpAddr| (IpNet::new_assert(gateway, 0), Some(gateway));
        let routes = (config.gateways.iter().map(default))
            .chain(on_link)
            .chain(config.routes.iter().copied());
        let best = routes
            .filter(|(prefix, _)| prefix.contains(&destination))
            .max_by_key(|(prefix, _)| prefix.prefix_len());
        let (_, gateway) = best.ok_or(Error::NoRoute(destination))?;
        Ok(gateway.unwrap_or(destination))
    }

    fn question(&self, neighbour: IpAddr) -> Result<Vec<u8>, Error> {
        let ours = self.config.addresses.iter();
        let ours = ours.filter(|net| net.addr().is_ipv4() == neighbour.is_ipv4());
        let ours = ours.max_by_key(|net| net.contains(&neighbour));
        let ours = Address::from(ours.ok_or(Error::NoAddress(neighbour))?.addr());
        let target = Address::from(neighbour);
        if let Some((sender, target)) = ours.v4().zip(target.v4()) {
            let request = arp::Message {
                operation: arp::Operation::Request,
                sender_mac: self.mac,
                sender,
                target_mac: [0; 6],
                target,
            };
            return Ok(self.frame(ethernet::BROADCAST, ethernet::ARP, &request.emit()));
        }
        let (kind, mac, group) = (
            ndp::Kind::Solicitation,
            Some(self.mac),
            ipv6::solicited_node(target),
        );
        let packet = ndp::Message { kind, target, mac }.packet(ours, group);
        Ok(self.frame(ipv6::group_mac(group), ethernet::IPV6, &packet))
    }

    fn frame(&self, destination: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
        let (source, vlan) = (self.mac, self.config.vlan);
        ethernet::Header {
            destination,
            source,
            vlan,
            ether_type,
        }
        .frame(payload)
    }
}

//! Packet-level tests: send this, expect that.

mod config;
mod discovery;
mod fragments;
mod icmp;
mod neighbours;
mod properties;
mod segments;
mod services;

use std::net::IpAddr;

use super::{Arrival, Config, DropReason, Ecn, IcmpError, Interface, IpNet, Path};
use crate::address::{Address, Flow};
use crate::link::{Buffer, Checksum, Link};
use crate::memory::{MemoryBuffer, MemoryLink};
use crate::time::{Instant, Span};
use crate::wire::ethernet::{self, Mac};
use crate::wire::frame::TcpFrame;
use crate::wire::packet::{Header, Packet};
use crate::wire::{self, arp, ipv6, ndp};

const OUR_MAC: Mac = [2, 0, 0, 0, 0, 1];
const PEER_MAC: Mac = [2, 0, 0, 0, 0, 2];
const NEW_MAC: Mac = [2, 0, 0, 0, 0, 3];

/// The addresses that a test uses, in one family.
#[derive(Clone, Copy)]
struct Family {
    us: Address,
    peer: Address,
    gateway: Address,
    far: Address,
}

fn v4() -> Family {
    Family {
        us: ip("10.0.0.1"),
        peer: ip("10.0.0.2"),
        gateway: ip("10.0.0.254"),
        far: ip("198.51.100.7"),
    }
}

fn v6() -> Family {
    Family {
        us: ip("2001:db8::1"),
        peer: ip("2001:db8::2"),
        gateway: ip("fe80::1"),
        far: ip("2001:db8:f::7"),
    }
}

fn both() -> [Family; 2] {
    [v4(), v6()]
}

fn ip(text: &str) -> Address {
    text.parse::<IpAddr>().unwrap().into()
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn config() -> Config {
    Config {
        addresses: vec![net("10.0.0.1/8"), net("2001:db8::1/64")],
        gateways: vec![v4().gateway.ip(), v6().gateway.ip()],
        ..Config::new(OUR_MAC, net("10.0.0.1/8"))
    }
}

/// An [`Arrival`] that can be compared.
#[derive(Debug, PartialEq)]
enum Got {
    Tcp(Address, Address, Ecn, Vec<u8>),
    Error(Flow, u32, IcmpError),
}

impl From<Arrival<MemoryBuffer>> for Got {
    fn from(arrival: Arrival<MemoryBuffer>) -> Self {
        match arrival {
            Arrival::Tcp {
                local,
                remote,
                ecn,
                segment,
            } => Self::Tcp(local, remote, ecn, segment.bytes().to_vec()),
            Arrival::IcmpError { flow, seq, error } => Self::Error(flow, seq, error),
        }
    }
}

struct Host {
    ip: Interface,
    link: MemoryLink,
    now: Instant,
    verdict: Checksum,
}

impl Host {
    /// A host that has finished announcing itself.
    fn new() -> Self {
        Self::with(config())
    }

    fn with(config: Config) -> Self {
        let mut host = Self::starting(config);
        host.wait(Span::from_secs(10));
        host.sent();
        host
    }

    fn starting(config: Config) -> Self {
        config.validate().unwrap();
        Self {
            ip: Interface::new(config, [7; 32], Instant::ZERO),
            link: MemoryLink::default(),
            now: Instant::ZERO,
            verdict: Checksum::Unchecked,
        }
    }

    fn receive(&mut self, frame: &[u8]) -> Option<Got> {
        let mut buffer = self.link.receive(frame).unwrap();
        buffer.checksum = self.verdict;
        let arrival = self.ip.receive(&mut self.link, self.now, buffer);
        arrival.map(Got::from)
    }

    /// What we send on receiving `frame`, which must be counted as dropped for `reason`.
    #[track_caller]
    fn refuses(&mut self, frame: &[u8], reason: DropReason) -> Vec<Vec<u8>> {
        let before = self.drops(reason);
        assert_eq!(self.receive(frame), None);
        assert_eq!(self.drops(reason), before + 1, "{:?}", self.ip.counters());
        assert_eq!(self.link.buffers_in_use(), 0);
        self.sent()
    }

    #[track_caller]
    fn ignores(&mut self, frame: &[u8], reason: DropReason) {
        assert!(self.refuses(frame, reason).is_empty());
    }

    #[track_caller]
    fn answer_to(&mut self, frame: &[u8]) -> Vec<u8> {
        assert_eq!(self.receive(frame), None);
        self.one_sent()
    }

    fn send(&mut self, flow: &Flow, path: &mut Path, payload: &[u8]) {
        let buffer = buffer(&mut self.link, &segment(payload));
        (self.ip).send_tcp(&mut self.link, self.now, flow, path, Ecn::NotEct, buffer);
    }

    /// A warm path to a neighbour that has answered from [`PEER_MAC`].
    fn connect(&mut self, flow: &Flow, hop: Address) -> Path {
        let mut path = Path::default();
        self.send(flow, &mut path, b"");
        self.receive(&answer(hop, PEER_MAC, flow.local));
        self.send(flow, &mut path, b"");
        self.sent();
        path
    }

    /// The MAC that a segment goes to at once, if it does.
    fn mac_used(&mut self, flow: &Flow, path: &mut Path) -> Option<Mac> {
        self.send(flow, path, b"");
        let mac = |frame: &Vec<u8>| Some(TcpFrame::parse(frame).ok()?.destination_mac);
        self.sent().iter().find_map(mac)
    }

    /// Lets time pass, running each timer when it is due.
    fn wait(&mut self, span: Span) {
        let until = self.now + span;
        while self.ip.deadline() <= until {
            self.now = self.now.max(self.ip.deadline());
            self.ip.on_timer(&mut self.link, self.now);
            assert!(self.ip.deadline() > self.now);
        }
        self.now = until;
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        self.link.sent.drain(..).collect()
    }

    #[track_caller]
    fn one_sent(&mut self) -> Vec<u8> {
        let [frame] = self.sent().try_into().expect("exactly one frame");
        frame
    }

    fn drops(&self, reason: DropReason) -> u64 {
        self.ip.counters().drops.get(reason)
    }
}

fn buffer<L: Link>(link: &mut L, bytes: &[u8]) -> L::Buffer {
    let mut buffer = link.allocate().unwrap();
    buffer.append(bytes.len()).copy_from_slice(bytes);
    buffer
}

const SEQ: u32 = 0x0102_0304;

fn flow(local: Address, remote: Address) -> Flow {
    Flow {
        local,
        remote,
        local_port: 80,
        remote_port: 200,
    }
}

/// A segment with the ports of [`flow`], at [`SEQ`], with no checksum yet.
fn segment(payload: &[u8]) -> Vec<u8> {
    let header = [0, 80, 0, 200, 1, 2, 3, 4, 0, 0, 0, 0, 0x50, 0x10, 1, 0];
    [&header[..], &[0; 4], payload].concat()
}

/// A segment for us from the station at [`PEER_MAC`].
fn tcp(from: Address, to: Address, payload: &[u8]) -> Vec<u8> {
    TcpFrame::new((PEER_MAC, from), (OUR_MAC, to), &segment(payload)).emit()
}

/// The segment in [`tcp`]'s frame.
fn summed_segment(from: Address, to: Address, payload: &[u8]) -> Vec<u8> {
    let frame = tcp(from, to, payload);
    TcpFrame::parse(&frame).unwrap().segment.to_vec()
}

fn framed(source: Mac, destination: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let header = ethernet::Header {
        destination,
        source,
        vlan: None,
        ether_type,
    };
    header.frame(payload)
}

/// An IP packet for us from the station at [`PEER_MAC`].
fn to_us(header: &Header, payload: &[u8]) -> Vec<u8> {
    let packet = header.packet(payload);
    framed(PEER_MAC, OUR_MAC, header.ether_type(), &packet)
}

fn echo_request(header: &Header, data: &[u8]) -> Vec<u8> {
    let kind = if header.is_v4() { 8 } else { 128 };
    wire::icmp::emit(header, kind, 0, &[&[0, 9, 0, 1], data])
}

fn ping(from: Address, to: Address, data: &[u8]) -> Vec<u8> {
    let header = wire::icmp::header(from, to);
    to_us(&header, &echo_request(&header, data))
}

fn arp_frame(operation: arp::Operation, from: (Mac, Address), to: (Mac, Address)) -> Vec<u8> {
    let message = arp::Message {
        operation,
        sender_mac: from.0,
        sender: from.1.v4().unwrap(),
        target_mac: match operation {
            arp::Operation::Request => [0; 6],
            arp::Operation::Reply => to.0,
        },
        target: to.1.v4().unwrap(),
    };
    framed(from.0, to.0, ethernet::ARP, &message.emit())
}

fn ndp_frame(
    kind: ndp::Kind,
    target: Address,
    from: (Mac, Address),
    to: (Mac, Address),
) -> Vec<u8> {
    let mac = (!from.1.ip().is_unspecified()).then_some(from.0);
    let packet = ndp::Message { kind, target, mac }.packet(from.1, to.1);
    framed(from.0, to.0, ethernet::IPV6, &packet)
}

fn group(address: Address) -> (Mac, Address) {
    (ipv6::group_mac(address), address)
}

/// `asker` asks the whole link for `target`.
fn question(asker: Address, mac: Mac, target: Address) -> Vec<u8> {
    if target.is_v4() {
        let everyone = (ethernet::BROADCAST, target);
        return arp_frame(arp::Operation::Request, (mac, asker), everyone);
    }
    let to = group(ipv6::solicited_node(target));
    ndp_frame(ndp::Kind::Solicitation, target, (mac, asker), to)
}

fn answer_between(from: (Mac, Address), to: (Mac, Address)) -> Vec<u8> {
    if from.1.is_v4() {
        return arp_frame(arp::Operation::Reply, from, to);
    }
    ndp_frame(advertisement(true, true), from.1, from, to)
}

/// `owner` answers our question.
fn answer(owner: Address, mac: Mac, us: Address) -> Vec<u8> {
    answer_between((mac, owner), (OUR_MAC, us))
}

/// `owner` tells the whole link where it is.
fn announcement(owner: Address, mac: Mac) -> Vec<u8> {
    if owner.is_v4() {
        return question(owner, mac, owner);
    }
    let everyone = group(ipv6::ALL_NODES.into());
    ndp_frame(advertisement(false, true), owner, (mac, owner), everyone)
}

fn advertisement(solicited: bool, overrides: bool) -> ndp::Kind {
    ndp::Kind::Advertisement {
        solicited,
        overrides,
    }
}

fn packet_in(frame: &[u8]) -> Packet<'_> {
    let (link, rest) = ethernet::Header::parse(frame).unwrap();
    Packet::parse(link.ether_type, rest).unwrap()
}

/// The type and code of the ICMP message in `frame`, whose checksum must be good.
fn icmp_kind(frame: &[u8]) -> (u8, u8) {
    let packet = packet_in(frame);
    let parsed = wire::icmp::parse(&packet.header, packet.payload());
    assert_ne!(parsed, Err(DropReason::BadIcmpChecksum));
    (packet.payload()[0], packet.payload()[1])
}

/// Makes the header checksum of an untagged IPv4 frame right again.
fn fix_ipv4_checksum(frame: &mut [u8]) {
    frame[24..26].fill(0);
    let len = usize::from(frame[14] & 15) * 4;
    let header = &frame[14..frame.len().min(14 + len)];
    let checksum = wire::checksum::Sum::of(header).finish();
    frame[24..26].copy_from_slice(&checksum.to_be_bytes());
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

//! Frames through an interface: Ethernet, ARP, IP, ICMP, neighbour discovery, fragments and
//! IP-in-IP.

#![no_main]

use std::net::IpAddr;

use arbitrary::{Result, Unstructured};
use enoline_protocol::address::{Address, Flow};
use enoline_protocol::ip::limits::{MAX_HELD_BYTES, MAX_REASSEMBLY_BYTES};
use enoline_protocol::ip::{Arrival, Config, Ecn, Interface, IpNet, Path};
use enoline_protocol::memory::MemoryLink;
use enoline_protocol::time::{Instant, Span};
use enoline_protocol::wire::checksum::Sum;
use enoline_protocol::wire::ethernet::{self, Mac};
use enoline_protocol::wire::packet::{
    Fragment, Header, ICMP, ICMPV6, Packet, TCP, TCP_CHECKSUM_AT,
};
use enoline_protocol::wire::{arp, icmp, ndp, tunnel};

const OUR_MAC: Mac = [2, 0, 0, 0, 0, 1];
const PEER_MAC: Mac = [2, 0, 0, 0, 0, 2];
/// The last bytes of the service addresses, and of the balancers'.
const SERVICE: u8 = 80;
const BALANCER: u8 = 3;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut config = Config::new(OUR_MAC, IpNet::new_assert(address(1, false).ip(), 24));
    config
        .addresses
        .push(IpNet::new_assert(address(1, true).ip(), 64));
    let both = |number| [false, true].map(|v6| IpNet::from(address(number, v6).ip()));
    (config.service_addresses, config.balancers) = (both(SERVICE).into(), both(BALANCER).into());
    let mut ip = Interface::new(config, [0; 32], Instant::ZERO);
    let (mut link, mut now) = (MemoryLink::new(8, 2048), Instant::ZERO);
    let mut script = Unstructured::new(script);
    while !script.is_empty() && step(&mut ip, &mut link, &mut now, &mut script).is_ok() {
        let usage = ip.usage();
        assert!(usage.held_bytes <= MAX_HELD_BYTES);
        assert!(usage.reassembly_bytes <= MAX_REASSEMBLY_BYTES);
        assert_eq!(link.buffers_in_use(), 0);
        link.sent.drain(..).for_each(|frame| check_sent(&frame));
    }
});

fn step(
    ip: &mut Interface,
    link: &mut MemoryLink,
    now: &mut Instant,
    script: &mut Unstructured,
) -> Result<()> {
    let v6 = script.arbitrary()?;
    let (local, remote) = (address(1, v6), address(script.int_in_range(2..=3)?, v6));
    match script.int_in_range(0..=7)? {
        0 => {
            *now += Span::from_nanos(1 << script.int_in_range(10..=37)?);
            ip.on_timer(link, *now);
            assert!(ip.deadline() > *now);
        }
        1 => {
            let flow = Flow {
                local,
                remote,
                local_port: 1,
                remote_port: 2,
            };
            let segment = link.receive(&[0; 20]).unwrap();
            ip.send_tcp(
                link,
                *now,
                &flow,
                &mut Path::default(),
                Ecn::NotEct,
                segment,
            );
        }
        _ => {
            let mut frame = match script.ratio(1, 4)? {
                true => wrapped_frame(remote, local, script)?,
                false => plausible_frame(remote, local, script)?,
            };
            for _ in 0..script.int_in_range(0..=4)? {
                let at = script.choose_index(frame.len())?;
                frame[at] = script.arbitrary()?;
            }
            if script.ratio(1, 8)? {
                frame.truncate(script.choose_index(frame.len())?);
            }
            mend_checksums(&mut frame);
            let frame = link.receive(&frame).unwrap();
            if let Some(Arrival::Tcp {
                local,
                remote,
                segment,
                ..
            }) = ip.receive(link, *now, frame)
            {
                assert!(ip.owns(local) && !ip.owns(remote) && segment.len() >= 20);
            }
        }
    }
    Ok(())
}

fn address(number: u8, v6: bool) -> Address {
    match v6 {
        true => IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()]).into(),
        false => IpAddr::from([192, 0, 2, number]).into(),
    }
}

/// A plausible packet for a service address, wrapped once or twice.
fn wrapped_frame(from: Address, to: Address, script: &mut Unstructured) -> Result<Vec<u8>> {
    let v6 = script.arbitrary()?;
    let mut frame = plausible_frame(address(2, v6), address(SERVICE, v6), script)?;
    mend_checksums(&mut frame);
    let (outer, mut packet) = (Header::new(from, to, 0), frame.split_off(14));
    for _ in 0..script.int_in_range(1..=2)? {
        packet = tunnel::wrap(outer, &packet);
    }
    frame[12..].copy_from_slice(&outer.ether_type().to_be_bytes());
    Ok([frame, packet].concat())
}

/// Sound outer headers around the fuzzer's bytes, so that the inner parsers are reached.
fn plausible_frame(from: Address, to: Address, script: &mut Unstructured) -> Result<Vec<u8>> {
    let len = script.int_in_range(0..=255)?;
    let body = script.bytes(len.min(script.len()))?;
    let mut header = Header::new(from, to, script.arbitrary()?);
    header.hop_limit = *script.choose(&[255, 1])?;
    let mut ether_type = header.ether_type();
    let payload = match (script.int_in_range(0..=5)?, from.v4().zip(to.v4())) {
        (0, _) => body.to_vec(),
        (1, _) => header.packet(body),
        (2, _) => {
            let fragment = Fragment {
                id: script.int_in_range(0..=3)?,
                offset: 8 * script.int_in_range(0..=31)?,
                more: script.arbitrary()?,
            };
            header.fragment(fragment, body)
        }
        (3, _) => {
            let (header, quoted) = (
                icmp::header(from, to),
                Header::new(to, from, TCP).packet(body),
            );
            let rest: [u8; 4] = script.arbitrary()?;
            header.packet(&icmp::emit(
                &header,
                script.arbitrary()?,
                0,
                &[&rest, &quoted],
            ))
        }
        (kind, Some((sender, target))) => {
            ether_type = ethernet::ARP;
            let operation = [arp::Operation::Request, arp::Operation::Reply][kind - 4];
            let (sender_mac, target_mac) = (PEER_MAC, OUR_MAC);
            arp::Message {
                operation,
                sender_mac,
                sender,
                target_mac,
                target,
            }
            .emit()
            .to_vec()
        }
        (kind, None) => {
            let answer = ndp::Kind::Advertisement {
                solicited: true,
                overrides: true,
            };
            let (kind, target) = [(ndp::Kind::Solicitation, to), (answer, from)][kind - 4];
            ndp::Message {
                kind,
                target,
                mac: Some(PEER_MAC),
            }
            .packet(from, to)
        }
    };
    let link = ethernet::Header {
        destination: OUR_MAC,
        source: PEER_MAC,
        vlan: None,
        ether_type,
    };
    Ok(link.frame(&payload))
}

fn mend_checksums(frame: &mut [u8]) -> Option<()> {
    let (link, _) = ethernet::Header::parse(frame).ok()?;
    let bytes = &mut frame[link.size()..];
    if link.ether_type == ethernet::IPV4 {
        let len = usize::from(bytes.first()? & 15) * 4;
        mend(bytes.get_mut(..len)?, 10, Sum::default())?;
    }
    let packet = Packet::parse(link.ether_type, bytes).ok()?;
    let (start, len) = (packet.payload_at, packet.payload().len());
    let (at, sum) = match packet.header.protocol {
        TCP => (TCP_CHECKSUM_AT, packet.header.pseudo_sum(len)),
        ICMPV6 => (2, packet.header.pseudo_sum(len)),
        ICMP => (2, Sum::default()),
        _ => return None,
    };
    // A fragment's checksum covers the whole packet, so it is left to the fuzzer.
    let whole = packet.fragment.is_none_or(|fragment| fragment.is_atomic());
    whole.then(|| mend(&mut bytes[start..start + len], at, sum))?
}

fn mend(bytes: &mut [u8], at: usize, sum: Sum) -> Option<()> {
    bytes.get_mut(at..at + 2)?.fill(0);
    let checksum = sum.with(bytes).finish();
    bytes[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    Some(())
}

fn check_sent(frame: &[u8]) {
    let (link, rest) = ethernet::Header::parse(frame).unwrap();
    assert!(link.source == OUR_MAC && rest.len() <= 1500);
    match link.ether_type {
        ethernet::ARP => assert!(arp::Message::parse(rest).is_ok()),
        ether_type => assert!(Packet::parse(ether_type, rest).is_ok()),
    }
}

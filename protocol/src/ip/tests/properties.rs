//! Seeded runs of random and damaged frames, sends and jumps in time.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::ip::limits::{MAX_HELD_BYTES, MAX_REASSEMBLY_BYTES};
use crate::wire::packet::{Fragment, ICMP, ICMPV6, TCP, UDP};

#[test]
fn no_frame_panics_leaks_or_outlives_its_timers() {
    for seed in 0..100 {
        let (mut host, mut random) = (Host::starting(config()), StdRng::seed_from_u64(seed));
        let mut paths = [[Path::default(); 2]; 2];
        for _ in 0..2000 {
            step(&mut host, &mut random, &mut paths);
            let usage = host.ip.usage();
            assert!(usage.held_bytes <= MAX_HELD_BYTES, "seed {seed}");
            assert!(
                usage.reassembly_bytes <= MAX_REASSEMBLY_BYTES,
                "seed {seed}"
            );
            assert_eq!(host.link.buffers_in_use(), 0, "seed {seed}");
            assert!(host.sent().iter().all(|f| is_sound(f)), "seed {seed}");
        }
        host.wait(Span::from_secs(100));
        let usage = host.ip.usage();
        assert_eq!(usage.held_bytes + usage.reassembly_bytes, 0, "seed {seed}");
        assert_eq!(host.ip.deadline(), Instant::NEVER, "seed {seed}");
    }
}

#[test]
fn the_short_path_agrees_with_the_long_one() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut short, mut long) = (Host::new(), Host::new());
    let mut accepted = 0;
    for _ in 0..50_000 {
        let f = both()[random.random_range(0..2)];
        let mut frame = tcp(f.peer, f.us, b"data");
        damage(&mut frame, &mut random);
        short.verdict = verdict(&mut random);
        let mut buffer = long.link.receive(&frame).unwrap();
        buffer.checksum = short.verdict;
        let expected = long.ip.receive_other(&mut long.link, long.now, buffer);
        accepted += usize::from(expected.is_some());
        assert_eq!(short.receive(&frame), expected.map(Got::from), "{frame:x?}");
    }
    assert!((5_000..45_000).contains(&accepted));
}

fn step(host: &mut Host, random: &mut StdRng, paths: &mut [[Path; 2]; 2]) {
    let (family, hop) = (random.random_range(0..2), random.random_range(0..2));
    let (f, path) = (both()[family], &mut paths[family][hop]);
    match random.random_range(0..20) {
        0 => {
            host.now += Span::from_nanos(1 << random.random_range(10..38));
            host.ip.on_timer(&mut host.link, host.now);
            assert!(host.ip.deadline() > host.now);
        }
        1 | 2 => host.send(&flow(f.us, [f.peer, f.far][hop]), path, b"data"),
        3 => host.ip.confirm(path, host.now),
        _ => {
            let mut frame = plausible_frame(f, [f.peer, f.gateway][hop], random);
            if random.random_bool(0.7) {
                damage(&mut frame, random);
            }
            host.verdict = verdict(random);
            if let Some(Got::Tcp(local, remote, _, segment)) = host.receive(&frame) {
                assert!(host.ip.owns(local) && !host.ip.owns(remote));
                assert!(local.is_v4() == remote.is_v4() && segment.len() >= 20);
            }
        }
    }
}

fn plausible_frame(f: Family, from: Address, random: &mut StdRng) -> Vec<u8> {
    // Mostly small numbers, which make likely lengths, types and next headers.
    let noise: Vec<u8> = (0..random.random_range(0..100))
        .map(|_| [0, 0, 0, 1, 6, 44, 58, 60, random.random()][random.random_range(0..9)])
        .collect();
    let protocols = [TCP, UDP, ICMP, ICMPV6, 0, 43, 44, 59, 60];
    let header = Header::new(from, f.us, protocols[random.random_range(0..9)]);
    let mac = [PEER_MAC, NEW_MAC][random.random_range(0..2)];
    match random.random_range(0..11) {
        0 => noise,
        1 => tcp(from, f.us, &noise),
        2 => ping(from, f.us, &noise),
        3 => question(from, mac, f.us),
        4 => answer(from, mac, f.us),
        5 => announcement(from, mac),
        6 => {
            let ours = TcpFrame::new((OUR_MAC, f.us), (mac, from), &noise).emit();
            wire::frame::too_big(&ours, random.random()).unwrap()
        }
        7 => {
            let header = Header {
                hop_limit: [1, 255][random.random_range(0..2)],
                ..wire::icmp::header(from, f.us)
            };
            let kind = [1, 2, 3, 11, 130, 135, 136][random.random_range(0..7)];
            to_us(&header, &wire::icmp::emit(&header, kind, 0, &[&noise]))
        }
        8 => to_us(&header, &noise),
        _ => {
            let fragment = Fragment {
                id: random.random_range(0..40),
                offset: 16 * random.random_range(0..2),
                more: random.random(),
            };
            let packet = header.fragment(fragment, noise.get(..16).unwrap_or(&noise));
            framed(mac, OUR_MAC, header.ether_type(), &packet)
        }
    }
}

/// Changes a few bytes or the length, then mends the checksums that would hide the change.
pub fn damage(frame: &mut Vec<u8>, random: &mut StdRng) {
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..=frame.len());
        match (random.random_range(0..8), frame.get_mut(at)) {
            (0, _) => frame.truncate(at),
            (1..4, Some(byte)) => *byte = random.random(),
            (_, Some(byte)) => *byte ^= 1 << random.random_range(0..8),
            (_, None) => frame.extend([0; 9]),
        }
    }
    if frame.len() >= 34 && frame[12..14] == ethernet::IPV4.to_be_bytes() && random.random_bool(0.9)
    {
        fix_ipv4_checksum(frame);
    }
    if let Ok((link, rest)) = ethernet::Header::parse(frame)
        && let Ok(packet) = Packet::parse(link.ether_type, rest)
        && let (ICMP | ICMPV6, [kind, code, _, _, body @ ..]) =
            (packet.header.protocol, packet.payload())
    {
        let at = frame.len() - rest.len() + packet.payload_at;
        let message = wire::icmp::emit(&packet.header, *kind, *code, &[body]);
        frame[at..at + message.len()].copy_from_slice(&message);
    }
}

pub fn verdict(random: &mut StdRng) -> Checksum {
    [
        Checksum::Unchecked,
        Checksum::Good,
        Checksum::MaybeUnfinished,
    ][random.random_range(0..3)]
}

/// Whether a frame that we sent is from us, fits the link and can be read.
fn is_sound(frame: &[u8]) -> bool {
    let (link, rest) = ethernet::Header::parse(frame).unwrap();
    let readable = match link.ether_type {
        ethernet::ARP => arp::Message::parse(rest).is_ok(),
        ether_type => Packet::parse(ether_type, rest).is_ok(),
    };
    readable && link.source == OUR_MAC && rest.len() <= 1500
}

//! Pings, and errors in both directions.

use super::*;
use crate::ip::limits::ICMP_RATE;
use crate::wire::frame;
use crate::wire::packet::UDP;

#[test]
fn a_ping_comes_back_to_the_station_that_brought_it() {
    for (f, kind) in [(v4(), 0), (v6(), 129)] {
        let mut request = ping(f.far, f.us, b"x");
        request.extend([0xee; 17]);
        let reply = Host::new().answer_to(&request);
        assert_eq!(reply[..12], [PEER_MAC, OUR_MAC].concat());
        assert_eq!(icmp_kind(&reply), (kind, 0));
        assert_eq!(packet_in(&reply).header, wire::icmp::header(f.us, f.far));
        assert_eq!(packet_in(&reply).payload()[4..], [0, 9, 0, 1, b'x']);
    }
}

#[test]
fn a_ping_to_a_group_is_answered_only_in_ipv6() {
    let mut host = Host::new();
    for everyone in ["10.255.255.255", "255.255.255.255"] {
        host.ignores(&ping(v4().peer, ip(everyone), b""), DropReason::NotUnicast);
    }
    let everyone = ipv6::ALL_NODES.into();
    let reply = host.answer_to(&ping(v6().gateway, everyone, b""));
    assert_eq!(packet_in(&reply).header.source, ip("fe80::ff:fe00:1"));
    for source in [ip("::"), v6().us] {
        host.ignores(&ping(source, everyone, b""), DropReason::BadSourceAddress);
    }
}

/// A segment of ours on its way to the far host.
fn ours(f: Family) -> Vec<u8> {
    TcpFrame::new((OUR_MAC, f.us), (PEER_MAC, f.far), &segment(&pattern(1440))).emit()
}

/// An ICMP message from the peer, quoting the packet in `frame`.
fn quoting(f: Family, (kind, code): (u8, u8), word: u32, frame: &[u8]) -> Vec<u8> {
    let header = wire::icmp::header(f.peer, f.us);
    let body = [&word.to_be_bytes()[..], &frame[14..]];
    to_us(&header, &wire::icmp::emit(&header, kind, code, &body))
}

fn reported(f: Family, error: IcmpError) -> Option<Got> {
    Some(Got::Error(flow(f.us, f.far), SEQ, error))
}

#[test]
fn errors_about_our_segments_reach_tcp() {
    for f in both() {
        let mut host = Host::new();
        let got = host.receive(&frame::too_big(&ours(f), 1300).unwrap());
        assert_eq!(got, reported(f, IcmpError::TooBig { mtu: 1300 }));
        for hard in [false, true] {
            let got = host.receive(&frame::unreachable(&ours(f), hard).unwrap());
            assert_eq!(got, reported(f, IcmpError::Unreachable { hard }));
        }
    }
}

#[test]
fn only_refusals_are_hard_errors() {
    for (f, quote_len, hard, soft) in [
        (
            v4(),
            42,
            [(3, 2), (3, 10), (3, 13)],
            [(3, 0), (11, 0), (12, 0)],
        ),
        (v6(), 62, [(1, 1), (1, 6), (4, 1)], [(1, 0), (3, 0), (4, 0)]),
    ] {
        for (kinds, hard) in [(hard, true), (soft, false)] {
            for kind in kinds {
                let got = Host::new().receive(&quoting(f, kind, 0, &ours(f)[..quote_len]));
                assert_eq!(got, reported(f, IcmpError::Unreachable { hard }));
            }
        }
    }
}

#[test]
fn a_missing_mtu_is_guessed_in_ipv4_and_a_tiny_one_refused_in_ipv6() {
    let mut host = Host::new();
    let got = host.receive(&frame::too_big(&ours(v4()), 0).unwrap());
    assert_eq!(got, reported(v4(), IcmpError::TooBig { mtu: 1006 }));
    let tiny = frame::too_big(&ours(v6()), 1279).unwrap();
    host.ignores(&tiny, DropReason::BadIcmp);
}

#[test]
fn other_quotes_and_redirects_are_ignored() {
    for (f, unreachable, redirect, headers) in [(v4(), (3, 1), 5, 34), (v6(), (1, 3), 137, 54)] {
        let mut host = Host::new();
        for quoted in [
            &tcp(f.peer, f.far, b"")[..],
            &ping(f.us, f.far, b""),
            &ours(f)[..headers + 7],
        ] {
            host.ignores(&quoting(f, unreachable, 0, quoted), DropReason::OtherQuote);
        }
        let redirect = quoting(f, (redirect, 0), 0, &ours(f)[..80]);
        host.ignores(&redirect, DropReason::Redirect);
    }
    let quench = quoting(v4(), (4, 0), 0, &ours(v4())[..80]);
    Host::new().ignores(&quench, DropReason::OtherIcmp);
}

fn udp(from: Address, to: Address, len: u16) -> Vec<u8> {
    let header = Header::new(from, to, UDP);
    let mut datagram = vec![0; len.into()];
    datagram[4..6].copy_from_slice(&len.to_be_bytes());
    let checksum = header.pseudo_sum(len.into()).with(&datagram).finish();
    datagram[6..8].copy_from_slice(&checksum.to_be_bytes());
    to_us(&header, &datagram)
}

#[test]
fn other_protocols_are_refused_with_a_bounded_quote() {
    for (f, port, protocol, limit) in [(v4(), (3, 3), (3, 2), 576), (v6(), (1, 4), (4, 1), 1280)] {
        let (mut host, datagram) = (Host::new(), udp(f.peer, f.us, 1400));
        let sent = host.refuses(&datagram, DropReason::OtherProtocol);
        assert_eq!((icmp_kind(&sent[0]), sent[0].len()), (port, 14 + limit));
        assert!(datagram[14..].starts_with(&packet_in(&sent[0]).payload()[8..]));
        let sctp = to_us(&Header::new(f.peer, f.us, 132), &[0; 12]);
        let sent = host.refuses(&sctp, DropReason::OtherProtocol);
        assert_eq!(icmp_kind(&sent[0]), protocol);
    }
}

#[test]
fn no_error_answers_a_group_a_damaged_datagram_or_an_error() {
    let mut host = Host::new();
    for (f, everyone) in [(v4(), "10.255.255.255"), (v6(), "ff02::1")] {
        host.ignores(&udp(f.peer, ip(everyone), 20), DropReason::OtherProtocol);
        let mut on_link_broadcast = udp(f.peer, f.us, 20);
        on_link_broadcast[..6].fill(0xff);
        host.ignores(&on_link_broadcast, DropReason::OtherProtocol);
        let mut damaged = udp(f.peer, f.us, 20);
        *damaged.last_mut().unwrap() ^= 1;
        host.ignores(&damaged, DropReason::OtherProtocol);
    }
    let header = Header::new(v6().peer, v6().us, ipv6::DESTINATION_OPTIONS);
    let error_behind_bad_option = [58, 0, 0x9e, 4, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0];
    let frame = to_us(&header, &error_behind_bad_option);
    host.ignores(&frame, DropReason::UnknownOption);
}

#[test]
fn errors_are_limited_to_a_rate_that_cannot_be_counted_on() {
    let (mut host, datagram) = (Host::new(), udp(v4().peer, v4().us, 20));
    let mut answered = |probes, gap| {
        host.wait(Span::from_secs(1));
        for _ in 0..probes {
            host.receive(&datagram);
            host.wait(gap);
        }
        host.sent().len() as u64
    };
    let (rate, burst) = ICMP_RATE;
    let bursts: Vec<_> = (0..10).map(|_| answered(200, Span::ZERO)).collect();
    assert!(bursts.iter().all(|n| (burst / 2..burst * 2).contains(n)));
    assert!(bursts.iter().any(|&n| n != bursts[0]));
    let in_a_second = answered(10_000, Span::from_micros(100));
    assert!(in_a_second.abs_diff(rate + burst) < rate / 10);
}

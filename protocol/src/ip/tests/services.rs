//! Service addresses, and the packets that balancers wrap for them.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::properties::{damage, verdict};
use super::*;
use crate::ip::ConfigError;
use crate::steering::{Route, Steering, Traffic};
use crate::wire::packet::{TCP, UDP};
use crate::wire::{frame, tunnel};

fn balanced() -> Config {
    Config {
        service_addresses: vec![net("10.0.0.80/31"), net("2001:db8::80/128")],
        balancers: vec![net("172.16.0.0/16"), net("100::/64")],
        ..config()
    }
}

fn service(f: Family) -> Address {
    ip(if f.us.is_v4() {
        "10.0.0.80"
    } else {
        "2001:db8::80"
    })
}

fn from_balancer(f: Family) -> Header {
    let source = if f.us.is_v4() {
        "172.16.9.3"
    } else {
        "100::9:3"
    };
    Header::new(ip(source), f.us, 0)
}

/// The outer and the inner family.
fn pairings() -> impl Iterator<Item = (Family, Family)> {
    both().into_iter().flat_map(|o| both().map(|i| (o, i)))
}

fn wrap(outer: Header, frame: &[u8]) -> Vec<u8> {
    let packet = tunnel::wrap(outer, &frame[14..]);
    framed(PEER_MAC, OUR_MAC, outer.ether_type(), &packet)
}

fn request(f: Family, payload: &[u8]) -> Vec<u8> {
    tcp(f.far, service(f), payload)
}

fn arrival(f: Family, ecn: Ecn, payload: &[u8]) -> Option<Got> {
    let segment = summed_segment(f.far, service(f), payload);
    Some(Got::Tcp(service(f), f.far, ecn, segment))
}

/// The packet in `frame`, in fragments of at most 1,280 bytes.
fn cut(frame: &[u8]) -> Vec<Vec<u8>> {
    let packet = packet_in(frame);
    let pieces = packet.header.packets(packet.payload(), 1280, 5);
    let frame = |piece: Vec<u8>| framed(PEER_MAC, OUR_MAC, packet.header.ether_type(), &piece);
    pieces.into_iter().map(frame).collect()
}

#[test]
fn a_service_address_takes_segments_and_pings_but_is_never_claimed_on_the_link() {
    let [mut host, mut plain] = [balanced(), config()].map(Host::starting);
    host.wait(Span::from_secs(10));
    plain.wait(Span::from_secs(10));
    assert_eq!(host.sent(), plain.sent(), "it is not announced");
    for f in both() {
        let unspecified = ip(if f.us.is_v4() { "0.0.0.0" } else { "::" });
        for frame in [
            question(f.peer, PEER_MAC, service(f)),
            question(unspecified, PEER_MAC, service(f)),
            announcement(service(f), PEER_MAC),
        ] {
            assert_eq!(host.receive(&frame), None);
            assert!(host.sent().is_empty());
        }
        assert_eq!(
            host.receive(&request(f, b"x")),
            arrival(f, Ecn::NotEct, b"x")
        );
        let reply = host.answer_to(&ping(f.far, service(f), b""));
        assert_eq!(packet_in(&reply).header.source, service(f));
    }
    let direct = ((PEER_MAC, v6().peer), (OUR_MAC, service(v6())));
    let probe = ndp_frame(ndp::Kind::Solicitation, direct.1.1, direct.0, direct.1);
    host.ignores(&probe, DropReason::OtherAddress);
    assert_eq!(host.drops(DropReason::AddressConflict), 0);
}

#[test]
fn a_service_address_is_no_source_even_of_the_question_for_its_own_reply() {
    for f in both() {
        let mut host = Host::with(balanced());
        assert_eq!(host.ip.source_count(f.far), 1);
        assert_eq!(host.ip.source(f.far, 0), Some(f.us));
        host.send(&flow(service(f), f.peer), &mut Path::default(), b"");
        assert_eq!(host.one_sent(), question(f.us, OUR_MAC, f.peer));
    }
}

#[test]
fn every_pairing_is_unwrapped_on_the_engine_that_owns_the_inner_flow() {
    for (outer, f) in pairings() {
        let mut frame = wrap(from_balancer(outer), &request(f, b"x"));
        frame.extend([0xee; 7]);
        let got = Host::with(balanced()).receive(&frame);
        assert_eq!(got, arrival(f, Ecn::NotEct, b"x"));
        assert_eq!(Traffic::of(&frame), Traffic::of(&request(f, b"x")));
    }
}

/// Linux's ip6tnl sends this option by default (RFC 2473 §4.1.1).
#[test]
fn an_encapsulation_limit_is_stepped_over() {
    let outer = Header {
        protocol: ipv6::DESTINATION_OPTIONS,
        ..from_balancer(v6())
    };
    let inner = request(v6(), b"x");
    let options = [tunnel::IPV6_INSIDE, 0, 4, 1, 4, 1, 1, 0];
    let frame = to_us(&outer, &[&options, &inner[14..]].concat());
    let got = Host::with(balanced()).receive(&frame);
    assert_eq!(got, arrival(v6(), Ecn::NotEct, b"x"));
    assert_eq!(Traffic::of(&frame), Traffic::of(&inner));
}

#[test]
fn a_made_up_outer_source_may_be_our_own_address() {
    let mut config = balanced();
    config.balancers.push(net("10.0.0.0/8"));
    let mut host = Host::with(config);
    for source in [v4().us, ip("10.255.255.255")] {
        let frame = wrap(
            Header::new(source, v4().us, 0),
            &request(v4(), &[7; 2000][..1400]),
        );
        let got = cut(&frame).iter().find_map(|piece| host.receive(piece));
        assert!(got.is_some() && host.receive(&frame) == got);
    }
}

#[test]
fn what_no_balancer_would_send_is_counted_and_unanswered() {
    for (outer, f) in pairings() {
        let (mut host, listed) = (Host::with(balanced()), from_balancer(outer));
        let good = request(f, b"x");
        let unlisted = wrap(Header::new(outer.far, outer.us, 0), &good);
        let passed_on = wrap(Header::new(listed.source, service(outer), 0), &good);
        let datagram = to_us(&Header::new(f.far, service(f), UDP), &[0; 8]);
        let mut damaged = good.clone();
        *damaged.last_mut().unwrap() ^= 1;
        host.verdict = Checksum::Good;
        host.ignores(&unlisted, DropReason::UnlistedBalancer);
        host.ignores(&passed_on, DropReason::OtherAddress);
        for (inner, reason) in [
            (passed_on, DropReason::NestedTunnel),
            (tcp(f.far, f.us, b""), DropReason::NotAServiceAddress),
            (tcp(f.us, service(f), b""), DropReason::BadSourceAddress),
            (ping(f.far, service(f), b""), DropReason::OtherIcmp),
            (datagram, DropReason::OtherProtocol),
            (damaged, DropReason::BadTcpChecksum),
            (good[..good.len() - 1].into(), DropReason::TruncatedPacket),
        ] {
            host.ignores(&wrap(listed, &inner), reason);
        }
        Host::new().ignores(&wrap(listed, &good), DropReason::UnlistedBalancer);
    }
}

#[test]
fn a_wrapped_advertisement_teaches_nothing() {
    let (mut host, f) = (Host::with(balanced()), v6());
    let flow = flow(f.us, f.peer);
    let mut path = host.connect(&flow, f.peer);
    let forged = wrap(from_balancer(f), &answer(f.peer, NEW_MAC, service(f)));
    host.ignores(&forged, DropReason::OtherIcmp);
    assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
}

#[test]
fn a_wrapped_too_big_reaches_tcp_on_the_right_engine() {
    for (outer, f) in pairings() {
        let ours = TcpFrame::new((OUR_MAC, service(f)), (PEER_MAC, f.far), &segment(b"")).emit();
        let frame = wrap(from_balancer(outer), &frame::too_big(&ours, 1300).unwrap());
        let (flow, error) = (flow(service(f), f.far), IcmpError::TooBig { mtu: 1300 });
        let got = Host::with(balanced()).receive(&frame);
        assert_eq!(got, Some(Got::Error(flow, SEQ, error)));
        assert_eq!(Traffic::of(&frame), Traffic::Flow(flow));
    }
}

#[test]
fn fragments_of_the_wrapper_of_its_contents_or_of_both_are_put_together() {
    let data = pattern(1400);
    for (outer, f) in pairings() {
        let wrapped = |frame: &Vec<u8>| wrap(from_balancer(outer), frame);
        let inside: Vec<_> = cut(&request(f, &data)).iter().map(wrapped).collect();
        let twice = inside.iter().flat_map(|frame| cut(frame)).collect();
        for frames in [cut(&wrapped(&request(f, &data))), inside, twice] {
            let mut host = Host::with(balanced());
            let got: Vec<_> = frames.iter().filter_map(|f| host.receive(f)).collect();
            assert_eq!(got, [arrival(f, Ecn::NotEct, &data).unwrap()]);
            let route = |frame: &Vec<u8>| Steering::even(3).route(&Traffic::of(frame));
            assert!(frames.iter().all(|frame| route(frame) == Route::All));
        }
    }
}

#[test]
fn congestion_in_the_tunnel_reaches_tcp_as_a_mark_or_a_loss() {
    for (outer, f) in pairings() {
        let mut host = Host::with(balanced());
        let marked = |ecn, inner| {
            let mut header = Header::new(f.far, service(f), TCP);
            header.ecn = inner;
            let frame = to_us(&header, &summed_segment(f.far, service(f), b""));
            wrap(
                Header {
                    ecn,
                    ..from_balancer(outer)
                },
                &frame,
            )
        };
        for (outer, inner, seen) in [
            (Ecn::Ce, Ecn::Ect0, Ecn::Ce),
            (Ecn::NotEct, Ecn::Ce, Ecn::Ce),
            (Ecn::Ect0, Ecn::NotEct, Ecn::NotEct),
            (Ecn::Ect1, Ecn::Ect0, Ecn::Ect1),
        ] {
            assert_eq!(host.receive(&marked(outer, inner)), arrival(f, seen, b""));
        }
        host.ignores(&marked(Ecn::Ce, Ecn::NotEct), DropReason::TunnelCongestion);
    }
}

#[test]
fn only_service_addresses_leave_room_and_for_the_longest_wrapper() {
    for (balancers, mtu) in [(0, 1500), (1, 1480), (2, 1460)] {
        let mut config = balanced();
        config.balancers.truncate(balancers);
        let host = Host::with(config);
        for f in both() {
            assert_eq!(host.ip.receive_mtu(service(f)), mtu);
            assert_eq!(host.ip.receive_mtu(f.us), 1500);
        }
    }
}

#[test]
fn the_short_path_for_wrapped_segments_agrees_with_the_long_one() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut short, mut long) = (Host::with(balanced()), Host::with(balanced()));
    let mut accepted = 0;
    for _ in 0..20_000 {
        let [outer, f] = [(); 2].map(|()| both()[random.random_range(0..2)]);
        let mut frame = request(f, b"data");
        if random.random() {
            damage(&mut frame, &mut random);
            frame.resize(frame.len().max(14), 0);
            frame = wrap(from_balancer(outer), &frame);
        } else {
            frame = wrap(from_balancer(outer), &frame);
            damage(&mut frame, &mut random);
        }
        short.verdict = verdict(&mut random);
        let mut buffer = long.link.receive(&frame).unwrap();
        buffer.checksum = short.verdict;
        let expected = long.ip.receive_other(&mut long.link, long.now, buffer);
        if let Some(Arrival::Tcp { .. }) = expected {
            accepted += 1;
            assert!(matches!(Traffic::of(&frame), Traffic::Flow(_)));
        }
        assert_eq!(short.receive(&frame), expected.map(Got::from), "{frame:x?}");
    }
    assert!((1_000..19_000).contains(&accepted));
}

#[test]
fn mistakes_in_service_addresses_and_balancers_are_named() {
    let with = |service: &str| {
        let mut config = balanced();
        config.sources.push(net("10.9.0.0/24"));
        config.service_addresses.push(net(service));
        config.validate()
    };
    for taken in ["10.0.0.1/32", "10.9.0.7/32", "10.0.0.254/31", "10.0.0.0/32"] {
        assert_eq!(with(taken), Err(ConfigError::ServiceOnLink(net(taken))));
    }
    for bad in ["224.0.0.1/32", "0.0.0.0/0", "192.0.2.80/24", "::1/128"] {
        assert_eq!(with(bad), Err(ConfigError::BadService(net(bad))));
    }
    let mut config = balanced();
    config.service_addresses.clear();
    assert_eq!(config.validate(), Err(ConfigError::BalancersWithoutService));
    let mut config = Config::new(OUR_MAC, net("10.0.0.1/8"));
    let (missing, error) = (net("100::/64"), ConfigError::NoAddressInFamily);
    config.service_addresses = vec![missing];
    assert_eq!(config.validate(), Err(error(missing)));
    (config.service_addresses, config.balancers) = (vec![net("10.0.0.80/32")], vec![missing]);
    assert_eq!(config.validate(), Err(error(missing)));
}

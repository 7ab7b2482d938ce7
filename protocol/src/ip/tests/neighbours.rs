//! Resolving, ageing and bounding neighbours.

use std::net::Ipv4Addr;

use super::*;
use crate::ip::Route;
use crate::ip::limits::*;

/// The `n`th of many addresses on the IPv4 link.
fn stranger(n: usize) -> Address {
    Ipv4Addr::from_bits(0x0a10_0000 + n as u32).into()
}

#[test]
fn a_burst_to_an_unresolved_neighbour_asks_once_and_leaves_in_order() {
    for f in both() {
        let mut host = Host::new();
        for n in 0..10_000u32 {
            let options = n.to_be_bytes().repeat(10);
            host.send(&flow(f.us, f.peer), &mut Path::default(), &options);
        }
        assert_eq!(host.one_sent(), question(f.us, OUR_MAC, f.peer));
        assert_eq!(host.link.buffers_in_use(), 0);

        host.link.ring_size = 256;
        host.receive(&answer(f.peer, PEER_MAC, f.us));
        let mut sent = Vec::new();
        while !host.link.sent.is_empty() {
            assert!(host.link.sent.len() <= 256);
            sent.extend(host.sent());
            host.wait(RELEASE_RETRY);
        }
        assert_eq!(sent.len(), 10_000);
        for (n, frame) in (0u32..).zip(&sent) {
            assert_eq!(TcpFrame::parse(frame).unwrap().destination_mac, PEER_MAC);
            assert!(frame.ends_with(&n.to_be_bytes()));
        }
        assert_eq!(host.ip.usage().held_bytes, 0);
        assert_eq!(host.ip.deadline(), Instant::NEVER);
    }
}

#[test]
fn held_frames_do_not_wait_for_ever_on_a_stuck_link() {
    let (mut host, f) = (Host::new(), v4());
    host.send(&flow(f.us, f.peer), &mut Path::default(), b"");
    host.link.ring_size = 0;
    host.receive(&answer(f.peer, PEER_MAC, f.us));
    host.wait(RELEASE_TIMEOUT + RELEASE_RETRY);
    assert_eq!(host.drops(DropReason::NoBuffer), 1);
    assert_eq!(host.ip.usage().held_bytes, 0);
}

#[test]
fn resolution_retries_quickly_and_gives_up_after_three_seconds() {
    for f in both() {
        let (mut host, flow) = (Host::new(), flow(f.us, f.peer));
        host.send(&flow, &mut Path::default(), b"");
        host.wait(Span::from_millis(30));
        assert_eq!(host.sent().len(), 4);
        host.wait(Span::from_millis(2969));
        assert_eq!(host.ip.next_unreachable(), None);
        host.wait(Span::from_millis(1));
        assert_eq!(host.ip.next_unreachable(), Some(flow));
        assert_eq!(host.ip.next_unreachable(), None);
        assert_eq!(host.drops(DropReason::NeighbourUnreachable), 1);
        assert_eq!(host.ip.usage(), Default::default());
    }
}

#[test]
fn the_longest_prefix_chooses_the_next_hop() {
    let route = |prefix, gateway: Option<&str>| Route {
        prefix: net(prefix),
        gateway: gateway.map(|text| ip(text).ip()),
    };
    let routes = vec![
        route("172.16.0.0/12", Some("10.0.0.5")),
        route("172.16.9.0/24", Some("10.0.0.6")),
        route("10.9.0.0/16", Some("10.0.0.7")),
        route("192.0.2.0/24", None),
        route("2001:db8:9::/48", Some("2001:db8::9")),
    ];
    let mut host = Host::with(Config { routes, ..config() });
    for (remote, asker, hop) in [
        ("172.17.0.1", "10.0.0.1", "10.0.0.5"),
        ("172.16.9.1", "10.0.0.1", "10.0.0.6"),
        ("10.9.0.1", "10.0.0.1", "10.0.0.7"),
        ("192.0.2.8", "10.0.0.1", "192.0.2.8"),
        ("198.51.100.1", "10.0.0.1", "10.0.0.254"),
        ("2001:db8:9::1", "2001:db8::1", "2001:db8::9"),
        ("2001:db8:a::1", "fe80::ff:fe00:1", "fe80::1"),
    ] {
        let local = host.ip.source(ip(remote), 0).unwrap();
        host.send(&flow(local, ip(remote)), &mut Path::default(), b"");
        assert_eq!(host.one_sent(), question(ip(asker), OUR_MAC, ip(hop)));
        let frame = host.answer_to(&answer(ip(hop), PEER_MAC, ip(asker)));
        assert_eq!(TcpFrame::parse(&frame).unwrap().destination, ip(remote));
    }
}

#[test]
fn a_flow_with_no_route_is_unreachable_at_once() {
    let mut host = Host::with(Config::new(OUR_MAC, net("10.0.0.1/24")));
    let flow = flow(v4().us, v4().far);
    assert_eq!(host.mac_used(&flow, &mut Path::default()), None);
    assert_eq!(host.drops(DropReason::NoRoute), 1);
    assert_eq!(host.ip.next_unreachable(), Some(flow));
}

#[test]
fn a_changed_mac_reaches_a_live_connection() {
    for f in both() {
        let (mut host, flow) = (Host::new(), flow(f.us, f.far));
        let mut path = host.connect(&flow, f.gateway);
        assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
        host.receive(&announcement(f.gateway, NEW_MAC));
        assert_eq!(host.mac_used(&flow, &mut path), Some(NEW_MAC));
    }
}

#[test]
fn an_advertisement_without_override_keeps_the_mac_but_has_it_checked() {
    let (mut host, f) = (Host::new(), v6());
    let flow = flow(f.us, f.peer);
    let mut path = host.connect(&flow, f.peer);
    let kind = advertisement(true, false);
    host.receive(&ndp_frame(kind, f.peer, (NEW_MAC, f.peer), (OUR_MAC, f.us)));
    assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
    host.wait(PROBE_DELAY);
    assert_eq!(host.one_sent()[..6], PEER_MAC);
}

#[test]
fn tcp_progress_spares_every_probe() {
    for f in both() {
        let (mut host, flow) = (Host::new(), flow(f.us, f.peer));
        let mut path = host.connect(&flow, f.peer);
        for pause in [10, 10, 40, 10, 29, 45, 10] {
            host.wait(Span::from_secs(pause));
            assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
            host.ip.confirm(&path, host.now);
        }
        assert_eq!(host.ip.counters().solicitations, 1);
    }
}

#[test]
fn a_stale_neighbour_is_used_while_probed_and_found_at_a_new_mac() {
    for f in both() {
        let (mut host, flow) = (Host::new(), flow(f.us, f.peer));
        let mut path = host.connect(&flow, f.peer);
        host.wait(REACHABLE_TIME);
        assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
        host.wait(PROBE_DELAY);
        assert_eq!(host.one_sent()[..6], PEER_MAC);
        assert_eq!(host.mac_used(&flow, &mut path), Some(PEER_MAC));
        host.wait(Span::from_secs(1));
        assert_eq!(host.one_sent(), question(f.us, OUR_MAC, f.peer));
        host.receive(&answer(f.peer, NEW_MAC, f.us));
        assert_eq!(host.mac_used(&flow, &mut path), Some(NEW_MAC));
        assert_eq!(host.ip.deadline(), Instant::NEVER);
    }
}

#[test]
fn a_path_to_a_forgotten_neighbour_never_leads_to_another() {
    for f in both() {
        let (mut host, old) = (Host::new(), flow(f.us, f.peer));
        let mut path = host.connect(&old, f.peer);
        host.wait(IDLE_TIME);
        host.send(&old, &mut path, b"");
        host.wait(Span::from_secs(3));
        assert_eq!(host.ip.usage().neighbours, 0);
        host.connect(&flow(f.us, f.far), f.gateway);
        host.send(&old, &mut path, b"");
        assert_eq!(host.one_sent(), question(f.us, OUR_MAC, f.peer));
    }
}

#[test]
fn floods_evict_neither_gateways_nor_neighbours_in_use() {
    let (mut host, f) = (Host::new(), v4());
    let (near, far) = (flow(f.us, f.peer), flow(f.us, f.far));
    host.connect(&far, f.gateway);
    host.wait(IDLE_TIME);
    host.connect(&near, f.peer);
    // Strangers that only ask, then ones that also make us send to them.
    for n in 0..3 * MAX_NEIGHBOURS {
        host.receive(&question(stranger(n), NEW_MAC, f.us));
        if n >= 3 * MAX_NEIGHBOURS / 2 {
            host.send(&flow(f.us, stranger(n)), &mut Path::default(), b"");
        }
        host.link.sent.clear();
    }
    assert_eq!(host.ip.usage().neighbours, MAX_NEIGHBOURS);
    assert_eq!(host.mac_used(&near, &mut Path::default()), Some(PEER_MAC));
    assert_eq!(host.mac_used(&far, &mut Path::default()), Some(PEER_MAC));

    let newcomer = flow(f.us, ip("10.0.0.77"));
    let mut path = host.connect(&newcomer, newcomer.remote);
    assert_eq!(host.mac_used(&newcomer, &mut path), Some(PEER_MAC));
}

#[test]
fn silent_strangers_are_bounded_and_leave_room_for_real_neighbours() {
    let (mut host, f) = (Host::new(), v4());
    host.send(&flow(f.us, f.far), &mut Path::default(), b"first");
    for n in 0..5 * MAX_RESOLVING {
        for _ in 0..4 {
            host.send(&flow(f.us, stranger(n)), &mut Path::default(), &[0; 1400]);
        }
        assert!(host.ip.usage().held_bytes <= MAX_HELD_BYTES);
        assert!(host.ip.usage().neighbours <= MAX_RESOLVING + 1);
    }
    assert!(host.sent().len() < 2 * SOLICITATION_RATE.1 as usize);
    host.send(&flow(f.us, f.peer), &mut Path::default(), b"last");
    host.sent();
    for (hop, payload) in [(f.gateway, &b"first"[..]), (f.peer, b"last")] {
        let frame = host.answer_to(&answer(hop, PEER_MAC, f.us));
        assert!(frame.ends_with(payload));
    }
}

#[test]
fn one_neighbour_holds_only_its_share() {
    let (mut host, f) = (Host::new(), v4());
    for _ in 0..2000 {
        host.send(&flow(f.us, f.peer), &mut Path::default(), &[0; 1400]);
    }
    assert!(host.ip.usage().held_bytes <= MAX_HELD_BYTES_EACH);
    host.sent();
    host.receive(&answer(f.peer, PEER_MAC, f.us));
    let dropped = host.drops(DropReason::HoldLimit) as usize;
    assert_eq!(host.sent().len() + dropped, 2000);
}

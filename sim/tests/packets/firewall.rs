//! The firewall, and service addresses behind a balancer.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use enoline_protocol::firewall::{Firewall, Sources};
use enoline_protocol::ip::IpNet;
use enoline_protocol::time::Span;
use enoline_protocol::wire::packet::Header;
use enoline_protocol::wire::tunnel;

use crate::host::{self, Host, station};
use crate::peer::*;

/// The budgets of half-open connections that lead to the ordinary path, and to SYN cookies.
const BUDGETS: [usize; 2] = [64, 0];

fn engine(half_open: usize, sources: &Arc<Sources>, firewall: &Firewall) -> Peer {
    let mut host = Host::new(host::config(1), limits(|l| l.half_open = half_open), 256, 1);
    host.stack = host.stack.sharing(Arc::clone(sources), Span::ZERO);
    host.stack.set_firewall(firewall);
    Peer::facing(host).listen(plain())
}

fn behind(half_open: usize, firewall: Firewall) -> Peer {
    engine(half_open, &Arc::default(), &firewall)
}

fn deny(p: &Peer) -> Firewall {
    Firewall::new().deny([p.at.0.1.ip().into()])
}

#[test]
fn a_denied_peer_hears_nothing_and_its_neighbour_gets_in() {
    for v6 in [false, true] {
        let mut p = Peer::new().family(v6).listen(plain());
        p.host.stack.set_firewall(&deny(&p));
        p.send("S 0 | . 1 ack=1 | F. 1 ack=1").silent();
        p.holds(0, 0).dropped(DropReason::Denied, 3);
        p.at.0 = station(3, v6);
        p.open(SYN);
    }
}

#[test]
fn a_new_denial_resets_nothing_open_and_lets_no_handshake_finish() {
    for (budget, answer) in BUDGETS.into_iter().zip(["R 1", ""]) {
        let mut p = behind(budget, Firewall::new());
        p.open(SYN);
        p.host.stack.set_firewall(&deny(&p));
        p.send(". 1:11 ack=1").read(10).take();

        let mut p = behind(budget, Firewall::new());
        p.send(SYN).expect("S. 0");
        p.host.stack.set_firewall(&deny(&p));
        p.send(". 1 ack=1").expect(answer).holds(0, 0);
        p.dropped(DropReason::Denied, 1);
    }
}

#[test]
fn outgoing_connections_pass_any_firewall() {
    let mut p = Peer::new();
    p.host.stack.set_firewall(&deny(&p).max_open(1));
    p.connect(&plain()).expect("S 0");
    p.send("S. 0 ack=1").expect(". 1").is(State::Established);
    p.send("R 1").ended(Err(Error::Reset));
}

#[test]
fn a_source_at_its_limit_waits_until_a_connection_ends_on_any_engine() {
    for budget in BUDGETS {
        let (sources, firewall) = (Arc::default(), Firewall::new().max_open(1));
        let [mut a, mut b] = [(); 2].map(|()| engine(budget, &sources, &firewall));
        a.open(SYN);
        b.send(SYN).silent().dropped(DropReason::SourceOpenLimit, 1);
        a.close().expect("F. 1");
        b.send(SYN).silent();
        a.send("F. 1 ack=2").holds(0, 1);
        b.open(SYN);
        b.host.stack.abort_all();
        assert_eq!(sources.count(), 0);
    }
}

#[test]
fn handshakes_begun_together_are_held_to_the_limit_as_they_finish() {
    let rate = Firewall::new().max_new(1, Duration::from_secs(60));
    for budget in BUDGETS {
        for (firewall, reason) in [
            (Firewall::new().max_open(1), DropReason::SourceOpenLimit),
            (rate.clone(), DropReason::SourceRateLimit),
        ] {
            let mut p = behind(budget, firewall);
            p.send(SYN).expect("S. 0");
            let (late, origin) = (p.frame(". 1:11 ack=1"), p.stack_origin);
            p.next_port().open(SYN);
            p.stack_origin = origin;
            p.inject(&late).expect("R 1").holds(1, 0).dropped(reason, 1);
            assert_eq!(p.accept(), None);
        }
    }
}

#[test]
fn forged_syns_and_acks_leave_no_state_and_spend_no_allowance() {
    let firewall = Firewall::new().max_open(1);
    let firewall = firewall.max_new(1, Duration::from_secs(3600));
    for budget in BUDGETS {
        let sources = Arc::default();
        let mut p = engine(budget, &sources, &firewall);
        let victim = p.at.0;
        for number in 0..2000 {
            let stranger = Ipv4Addr::from_bits(11 << 24 | number).into();
            for source in [stranger, victim.1] {
                p.at.0.1 = source;
                p.next_port().send("S 0 | . 1 ack=77777").take();
            }
        }
        assert_eq!(sources.count(), 0);
        p.next_port().send(SYN).expect("S. 0");
        p.send(". 1 ack=1").accept().unwrap();
    }
}

#[test]
fn a_new_limit_counts_the_connections_that_are_open_already() {
    let mut p = behind(64, Firewall::new());
    let first = p.open(SYN);
    p.next_port().open(SYN);
    p.host.stack.set_firewall(&Firewall::new().max_open(2));
    p.next_port().send(SYN).silent();
    p.host.stack.abort(first);
    p.take();
    p.open(SYN);
    p.next_port().send(SYN).silent();
    p.host.stack.set_firewall(&Firewall::new());
    p.open(SYN);
}

fn balanced(half_open: usize) -> Peer {
    let mut config = host::config(1);
    config.service_addresses = vec![IpNet::from(station(80, false).1.ip())];
    config.balancers = vec![IpNet::from(station(9, false).1.ip())];
    let limits = limits(|l| l.half_open = half_open);
    let mut p = Peer::facing(Host::new(config, limits, 256, 1)).listen(plain());
    p.stack_at.0.1 = station(80, false).1;
    p
}

fn send_wrapped<'a>(p: &'a mut Peer, text: &str) -> &'a mut Peer {
    let frame = p.frame(text);
    let outer = Header::new(station(9, false).1, station(1, false).1, 0);
    p.inject(&[&frame[..14], &tunnel::wrap(outer, &frame[14..])].concat())
}

#[test]
fn a_balanced_connection_asks_for_smaller_segments_and_replies_directly_with_full_ones() {
    for budget in BUDGETS {
        let mut p = balanced(budget);
        send_wrapped(&mut p, "S 0 mss=1460").expect("S. 0 mss=1440");
        assert_eq!(p.last[..6], p.at.0.0);
        send_wrapped(&mut p, ". 1:11 ack=1").accept().unwrap();
        assert_eq!(p.read(10).info().segment_size, 1460);
    }
}

#[test]
fn the_firewall_judges_the_client_and_not_its_balancer() {
    let mut p = balanced(64);
    p.host.stack.set_firewall(&deny(&p));
    send_wrapped(&mut p, SYN).dropped(DropReason::Denied, 1);
}

#[test]
fn no_outgoing_connection_comes_from_a_service_address() {
    let mut p = balanced(64);
    let from = SocketAddr::new(p.stack_at.0.1.ip(), 0);
    let refused = p.try_connect(&plain().local_address(from));
    assert_eq!(refused, Err(Error::BadAddress));
}

//! Many engines behind a modelled RSS NIC.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use enoline_protocol::stack::Options;
use enoline_protocol::steering::{self, Route, STANDARD_KEY, Share, Steering};
use enoline_protocol::time::Span;
use enoline_protocol::wire::ethernet;
use enoline_protocol::wire::packet::Packet;
use enoline_sim::{Family, HostId, Network, Path, Segment, Traffic, Transfer, middlebox};

const ENGINES: [usize; 2] = [3, 16];
const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
const BYTES: u64 = 20_000;

/// A host whose NIC has the usual key, and a table of 128 entries.
fn add_host(network: &mut Network, engines: usize) -> HostId {
    let host = network.add_host_with(|config| config.engines = engines);
    let table = Steering::even_table(128, engines);
    let steering = Arc::new(Steering::of_nic(&STANDARD_KEY, &table, engines).unwrap());
    for (engine, stack) in network.engines(host).iter_mut().enumerate() {
        let steering = Arc::clone(&steering);
        stack.link_mut().share = Some(Share { steering, engine });
    }
    network.steer(host, move |frame| {
        match steering.route(&steering::Traffic::of(frame)) {
            Route::Engine(engine) => Some(engine),
            Route::All => None,
        }
    });
    host
}

fn pair(engines: usize, path: Path) -> (Network, HostId, HostId) {
    let mut network = Network::new(engines as u64);
    let [client, server] = [(); 2].map(|()| add_host(&mut network, engines));
    network.join(client, server, path);
    (network, client, server)
}

fn near() -> Path {
    Path::with_delay(Span::from_millis(1))
}

/// Completes `count` uploads, one every `gap`, and checks every byte.
fn upload(
    network: &mut Network,
    ends: [HostId; 2],
    family: Family,
    count: usize,
    gap: Span,
) -> Traffic {
    let (mut traffic, mut after) = (Traffic::default(), Span::ZERO);
    for _ in 0..count {
        let transfer = Transfer::upload(ends[0], ends[1], BYTES, Options::new());
        traffic.add(
            network,
            Transfer {
                family,
                after,
                ..transfer
            },
        );
        after = after + gap;
    }
    traffic.finish(network).unwrap();
    for index in 0..count {
        let [sender, receiver] = traffic.reports(index);
        assert_eq!(
            (receiver.read, receiver.error, sender.error),
            (BYTES, None, None)
        );
    }
    traffic
}

#[test]
fn every_engine_carries_connections_and_resumes_the_others_sessions() {
    for (engines, family) in ENGINES
        .into_iter()
        .flat_map(|n| FAMILIES.map(|family| (n, family)))
    {
        let (mut network, client, server) = pair(engines, near());
        let count = 12 * engines;
        let traffic = upload(
            &mut network,
            [client, server],
            family,
            count,
            Span::from_millis(20),
        );
        for side in 0..2 {
            let reports = (0..count).map(|index| traffic.reports(index)[side]);
            let used: BTreeSet<_> = reports
                .clone()
                .map(|report| report.socket.unwrap().0)
                .collect();
            let fresh = reports.filter(|report| !report.session.unwrap().unwrap().resumed);
            assert_eq!((used.len(), fresh.count()), (engines, 1));
        }
        for engine in network.engines(server) {
            assert_eq!(
                engine.tcp_counters().resets + engine.tcp_counters().timeouts,
                0
            );
        }
    }
}

#[test]
fn a_routers_too_big_reaches_the_engine_that_sent_the_segment() {
    for (engines, family) in ENGINES.into_iter().zip(FAMILIES) {
        let narrow = Path {
            mtu: 1300,
            reports_too_big: true,
            ..near()
        };
        let (mut network, client, server) = pair(engines, narrow);
        upload(&mut network, [client, server], family, engines, Span::ZERO);
        assert!(network.path_counters(client, server).too_big >= engines as u64);
        assert!(
            network
                .engines(client)
                .iter()
                .all(|engine| engine.tcp_counters().timeouts == 0)
        );
    }
}

#[test]
fn only_its_owner_takes_a_segment_that_came_in_fragments() {
    for (engines, family) in ENGINES.into_iter().zip(FAMILIES) {
        let (mut network, client, server) = pair(engines, near());
        let caught = Rc::new(Cell::new(None));
        let trap = Rc::clone(&caught);
        network.add_middlebox(middlebox::drop_if(move |segment: &Segment| {
            trap.set(Some(segment.emit()).filter(|_| segment.from == client));
            true
        }));
        network
            .stack(client)
            .connect(server.address(family, 80), &Options::new())
            .unwrap();
        network.run_for(Span::from_millis(20));
        for engine in network.engines(server) {
            engine.listen(80, &Options::new()).unwrap();
        }
        let syn = caught.take().unwrap();
        let (link, rest) = ethernet::Header::parse(&syn).unwrap();
        let packet = Packet::parse(link.ether_type, rest).unwrap();
        let (front, back) = packet.payload().split_at(24);
        for (offset, piece) in [(24, back), (0, front)] {
            let place = enoline_protocol::wire::packet::Fragment {
                id: 1,
                offset,
                more: offset == 0,
            };
            network.deliver(server, link.frame(&packet.header.fragment(place, piece)));
        }
        network.run_for(Span::from_millis(20));
        let half_open = network
            .engines(server)
            .iter()
            .map(|engine| engine.usage().half_open);
        assert_eq!(half_open.sum::<usize>(), 1);
    }
}

#[test]
fn one_engine_announces_for_all() {
    let mut network = Network::new(1);
    let host = add_host(&mut network, 16);
    let later = network.now() + Span::from_secs(10);
    for (number, engine) in network.engines(host).iter_mut().enumerate() {
        engine.advance(later);
        assert_eq!(engine.link().sent.is_empty(), number != Steering::FIRST);
    }
}

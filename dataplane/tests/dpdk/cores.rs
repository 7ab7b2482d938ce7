//! Several engines on one port.

use std::{
    panic,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
};

use enoline_dataplane::{Config, run, run_ports};
use enoline_protocol::stack::{Error, Options};

use crate::{support::*, traffic::*};

const CONNECTIONS: usize = 10_000;

pub fn virtio_ends(socket: &Socket, engines: [usize; 2], queues: u16) -> [Config; 2] {
    let path = socket.path.display();
    let mut ends = [
        host(&format!("vhost:{path}"), 1, engines[0]),
        host(&format!("virtio-user:{path}"), 2, engines[1]),
    ];
    ends.iter_mut().for_each(|end| end.queues = Some(queues));
    ends
}

/// Each end in turn makes ten thousand connections to the other, half on each engine.
fn exchange(ends: &[Config; 2]) -> Vec<Counters> {
    let (step, failed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let end = |side: usize| {
        let _failed = Done(&failed);
        let (config, peer) = (&ends[side], echo_at(&ends[1 - side], side));
        run(config, |engine| {
            let is_first = engine.cpu() == config.cores[0];
            let mut host = Host::new(engine);
            let wait_for = |host: &mut Host, at| {
                host.serve_until(|_| step.load(SeqCst) >= at || failed.load(SeqCst))
            };
            host.serve_until(|host| host.engine.link_is_up());
            step.fetch_add(1, SeqCst);
            let start = 4 + 4 * side;
            wait_for(&mut host, start + usize::from(!is_first));
            host.call(peer, 1, 1);
            assert!(
                is_first || host.resumed == 1,
                "the other engine's session was not resumed"
            );
            step.fetch_add(1, SeqCst);
            wait_for(&mut host, start + 2);
            host.call(peer, CONNECTIONS / 2 - 1, 1);
            step.fetch_add(1, SeqCst);
            wait_for(&mut host, 12);
            engine.counters()
        })
        .unwrap()
    };
    let engines = thread::scope(|scope| {
        let other = scope.spawn(|| end(1));
        [end(0), other.join().unwrap()].concat()
    });
    assert_eq!(
        total(&engines, "connections.encrypted"),
        4 * CONNECTIONS as u64
    );
    for counters in &engines {
        assert!(counters["connections.encrypted"] > 9000, "{counters:?}");
        assert!(counters["connections.resumed"] > 5000, "{counters:?}");
    }
    engines
}

#[test]
fn two_engines_exchange_ten_thousand_connections_over_two_virtio_queues() {
    in_namespace(&[], || {
        let engines = exchange(&virtio_ends(&Socket::new(), [2, 2], 2));
        assert!(
            engines
                .iter()
                .all(|engine| engine["link.sent_frames"] > 10_000)
        );
    });
}

#[test]
fn two_engines_exchange_ten_thousand_connections_over_two_packet_sockets() {
    in_namespace(&[], || {
        let engines = exchange(&[host("af_packet:a", 1, 2), host("af_packet:b", 2, 2)]);
        assert!(engines.iter().all(|engine| engine["link.passed_in"] > 1000));
    });
}

#[test]
fn an_engine_with_no_queue_borrows_anothers() {
    in_namespace(&[], || {
        let socket = Socket::new();
        let [server, client] = virtio_ends(&socket, [2, 2], 1);
        let (servers, clients) = converse(&server, &client);
        for second in [&servers[1], &clients[1]] {
            assert_eq!(
                (second["link.sent_frames"], second["connections.encrypted"]),
                (0, 16)
            );
        }
    });
}

#[test]
fn an_engine_that_returns_early_still_carries_the_others_frames() {
    in_namespace(&[], || {
        let socket = Socket::new();
        let [server, client] = virtio_ends(&socket, [1, 2], 1);
        let calls = || {
            run(&client, |engine| {
                if engine.cpu() != client.cores[0] {
                    Host::new(engine).call(echo_at(&server, 0), 10, 100_000);
                }
            })
        };
        let (servers, _) = while_serving(&server, || calls().unwrap());
        assert_eq!(total(&servers, "connections.encrypted"), 10);
    });
}

#[test]
fn a_panic_in_one_engine_stops_the_others_and_reaches_the_caller() {
    in_namespace(&[], || {
        let config = host("af_packet:a", 1, 2);
        let outcome = panic::catch_unwind(|| {
            run(&config, |engine| {
                assert!(engine.cpu() == config.cores[0], "on purpose");
                Host::new(engine).serve_until(|_| false);
            })
        });
        assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"on purpose"));
    });
}

#[test]
fn a_fixed_local_port_suits_exactly_one_engine() {
    in_namespace(&[], || {
        let options = Options::new().local_address("10.0.0.1:4000".parse().unwrap());
        let peer = "10.0.0.2:7".parse().unwrap();
        let faults = run(&host("af_packet:a", 1, 2), |engine| {
            engine.connect(peer, &options).err()
        });
        let faults: Vec<_> = faults.unwrap().into_iter().flatten().collect();
        assert_eq!(faults, [Error::ForeignPort]);
    });
}

#[test]
fn two_ports_of_one_process_reach_each_other() {
    in_namespace(&[], || {
        let mut ports = [host("af_packet:a", 1, 2), host("af_packet:b", 2, 2)];
        ports[0].cores.remove(0);
        ports[1].cores.remove(1);
        let finished = AtomicUsize::new(0);
        let opened = run_ports(&ports, |engine| {
            let peer = echo_at(&ports[1 - engine.port_number()], 0);
            let mut host = Host::new(engine);
            host.call(peer, 5, 10_000);
            finished.fetch_add(1, SeqCst);
            host.serve_until(|_| finished.load(SeqCst) == 2);
            engine.counters()["connections.encrypted"]
        });
        assert_eq!(opened.unwrap(), [10, 10]);
    });
}

//! An instance behind a balancer that wraps packets in IP.

use std::net::Shutdown;
use std::thread;

use enoline_testbed::Balancer;

use super::*;
use crate::support::process::{enoline, run};

const SIZE: usize = 300_000;

fn balancers(outer: Family) -> String {
    format!("--balancer {}", Balancer::SOURCES[outer as usize])
}

fn echo(connection: &TcpStream) {
    thread::scope(|scope| {
        scope.spawn(|| {
            stream::send(connection, SIZE).unwrap();
            connection.shutdown(Shutdown::Write).unwrap();
        });
        stream::expect(connection, SIZE).unwrap();
    });
}

#[test]
fn every_pairing_carries_full_segments_that_just_fit_the_link() {
    for outer in Family::BOTH {
        let cluster = Cluster::new(1).unwrap();
        let balancer = cluster.balance(outer).unwrap();
        let _server = serve(&cluster, 0, &format!("echo {}", balancers(outer)));
        let _tunnel = Tunnel::start(&cluster);
        for inner in Family::BOTH {
            echo(&dial(&cluster, service(inner)));
            echo(&dial(&cluster, Tunnel::door(inner)));
        }
        assert_eq!(balancer.longest(), 1500);
    }
}

#[test]
fn two_engines_each_get_their_own_flows_and_the_errors_that_quote_them() {
    let cluster = Cluster::new(1).unwrap();
    let _balancer = cluster.balance(Family::V4).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let admin = format!("--admin {}/admin", directory.path().display());
    let words = format!(
        "echo {} --cores {} {admin}",
        balancers(Family::V4),
        two_cores()
    );
    let _server = serve(&cluster, 0, &words);
    for (family, fitting) in [(Family::V4, 1248), (Family::V6, 1228)] {
        let client = Cluster::linux_client(family);
        let narrow = format!("ip route replace {client} dev far mtu lock 1300");
        cluster.router.run(&narrow).unwrap();
        let open = [(); 8].map(|()| dial(&cluster, service(family)));
        for connection in &open {
            stream::send(connection, 3000).unwrap();
            stream::receive(connection, |total| total < 3000).unwrap();
        }
        // A search for the size, which is what a lost error leads to, would not find it exactly.
        let listed = run(&mut enoline(&format!("connections --json {admin}")), b"").success();
        let told = format!("\"segment_size\":{fitting}");
        assert_eq!(
            listed.text().matches(&told).count(),
            open.len(),
            "{}",
            listed.text()
        );
    }
}

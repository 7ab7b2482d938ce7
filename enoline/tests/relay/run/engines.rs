//! Reloading and draining with two engines, which take up each order at their own times.

use std::net::Shutdown;

use serde_json::Value;

use super::*;
use crate::bed::{accept, read_all};
use crate::support::noise;
use crate::support::process::{enoline, run};

/// Of each kind. All land on one engine once in 2^31 runs.
const CONNECTIONS: usize = 32;
const PIECE: usize = 3000;

/// Both ends of a connection, which for an echo are one.
type Ends = (TcpStream, TcpStream);

fn settings(round: usize) -> String {
    let cpus = enoline_dataplane::allowed_cpus().unwrap();
    // Changing whether and how sources are counted makes each engine count its own afresh.
    let firewall = [
        "",
        "max-open-per-source = 1000",
        "max-open-per-source = 1000\nipv4-source-prefix = 24",
    ][round % 3];
    let (own, cores) = (format!("idle-timeout = {}\n", 1000 + round), &cpus[..2]);
    format!(
        "admin = 'admin'\ndrain-timeout = '1h'\n{firewall}\n{PORT}cores = {cores:?}\n\
         {ECHO}{}{own}{}{own}",
        proxy(9000),
        tunnel(8000)
    )
}

fn cpu_of(bed: &Bed, client: &TcpStream) -> u64 {
    let port = client.local_addr().unwrap().port();
    let words = format!("connections --json src port 7 and dst port {port} --admin");
    let listed = run(enoline(&words).arg(bed.file("admin")), b"").success();
    listed.text().parse::<Value>().unwrap()["cpu"]
        .as_u64()
        .unwrap()
}

/// Has a piece under way on each connection while `event` happens.
fn carry(open: &[Ends], event: impl FnOnce()) {
    let pieces = || (0..).map(|seed| noise(seed, PIECE));
    for ((near, _), piece) in open.iter().zip(pieces()) {
        { near }.write_all(&piece).unwrap();
    }
    event();
    for ((_, far), piece) in open.iter().zip(pieces()) {
        assert!(read::<PIECE>(far) == *piece);
    }
}

#[test]
fn no_byte_is_lost_to_reloads_and_a_drain_waits_for_the_last_engine() {
    let bed = Bed::new();
    let (backend, far) = (bed.backend(9000), far_end(&bed));
    let mut server = Server::start(&bed, &settings(0));
    let mut open = Vec::new();
    for round in 1..=CONNECTIONS {
        let echo = server.dial(7);
        open.push((echo.try_clone().unwrap(), echo));
        open.push((server.dial(80), accept(&backend)));
        open.push((dial(&bed.path.server, "127.0.0.1:8000"), accept(&far)));
        if round % 4 == 0 {
            carry(&open, || {
                assert_eq!(server.reload(&settings(round)), "serving");
            });
        }
    }
    let first_cpu = cpu_of(&bed, &open[0].0);
    let is_elsewhere = |&index: &usize| cpu_of(&bed, &open[index].0) != first_cpu;
    let last = (0..open.len()).step_by(3).find(is_elsewhere).unwrap();

    carry(&open, || {
        server.terminate();
        server.process.wait_for("draining");
    });
    for _ in 0..8 {
        assert!(server.refuses(7) && server.refuses(80));
    }
    assert!(is_refused(&bed.path.server, "127.0.0.1:8000"));
    let last = [open.swap_remove(last)];
    let close = |(near, far): Ends| {
        near.shutdown(Shutdown::Write).unwrap();
        assert_eq!(read_all(far), b"");
        assert_eq!(read_all(near), b"");
    };
    for ends in open {
        close(ends);
        carry(&last, || ());
    }
    last.into_iter().for_each(close);
    let stderr = server.process.finish().success().stderr;
    assert!(!stderr.contains("time is up"), "{stderr}");
}

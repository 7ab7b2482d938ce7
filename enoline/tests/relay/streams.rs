//! What passes through tunnel and proxy besides bytes: ends, resets and back-pressure.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;
use rustix::thread::CpuSet;

use crate::bed::{Bed, accept, read, read_all, read_to_reset, reset};
use crate::support::middlebox::Middlebox;
use crate::support::network::Path;
use crate::support::noise;
use crate::support::process::Process;

struct Chain {
    backend: TcpListener,
    proxy: Process,
    tunnel: Process,
    bed: Bed,
}

impl Chain {
    fn new(bed: Bed, flags: &str) -> Self {
        Self {
            backend: bed.backend(9000),
            proxy: bed.proxy(&format!("--to 127.0.0.1:9000 --health-interval 0 {flags}")),
            tunnel: bed.tunnel("--encryption require"),
            bed,
        }
    }

    /// The client's end and the backend's, in that order or the reverse.
    fn pair(&self, reversed: bool) -> [TcpStream; 2] {
        let mut ends = [self.bed.dial(), accept(&self.backend)];
        ends.rotate_left(reversed.into());
        ends
    }
}

#[test]
fn a_half_close_passes_in_each_direction_and_the_other_goes_on() {
    let (chain, data) = (Chain::new(Bed::new(), ""), noise(1, 8 << 20));
    for (number, first) in ["client", "backend"].into_iter().enumerate() {
        let [one, other] = chain.pair(first == "backend");
        for (mut from, to) in [(&one, &other), (&other, &one)] {
            thread::scope(|scope| {
                scope.spawn(|| {
                    from.write_all(&data).unwrap();
                    from.shutdown(Shutdown::Write).unwrap();
                });
                assert!(read_all(to) == data);
            });
        }
        let line = &chain.bed.log("proxy", number + 1)[number];
        assert_eq!([&line["close"], &line["closed_by"]], ["clean", first]);
        assert_eq!([&line["bytes_in"], &line["bytes_out"]], [data.len(); 2]);
    }
}

#[test]
fn a_reset_passes_in_each_direction_behind_the_bytes_before_it() {
    let chain = Chain::new(Bed::new(), "");
    for (number, first) in ["client", "backend"].into_iter().enumerate() {
        let [mut one, mut other] = chain.pair(first == "backend");
        other.write_all(b"?").unwrap();
        assert_eq!(&read(&one), b"?");
        one.write_all(b"no").unwrap();
        reset(one);
        assert_eq!(read_to_reset(other), b"no");
        let line = &chain.bed.log("proxy", number + 1)[number];
        assert_eq!([&line["close"], &line["closed_by"]], ["reset", first]);
    }
}

#[test]
fn a_relay_that_is_killed_or_stopped_leaves_resets() {
    let chain = Chain::new(Bed::new(), "");
    let [mut client, backend] = chain.pair(false);
    client.write_all(b"?").unwrap();
    assert_eq!(&read(&backend), b"?");
    chain.proxy.stop(Signal::KILL);
    read_to_reset(backend);
    chain.tunnel.stop(Signal::TERM).success();
    read_to_reset(client);
    assert_eq!(chain.bed.log("tunnel", 1)[0]["close"], "stopped");
}

#[test]
fn a_stream_that_is_cut_short_on_the_link_ends_in_a_reset_in_each_direction() {
    for reversed in [false, true] {
        let mut path = Path::new();
        let mut large = 0;
        let _middlebox = Middlebox::start(&path, move |segment| {
            large += usize::from(segment.payload().len() > 1000);
            let is_last = large == 5 && segment.payload().len() > 1000;
            if is_last {
                segment.turn_into_fin();
            }
            large < 5 || is_last
        });
        if !reversed {
            // The middlebox alters what comes from the side that was the server's.
            std::mem::swap(&mut path.client, &mut path.server);
        }
        let (chain, data) = (Chain::new(Bed::on(path), ""), noise(2, 20_000));
        let [mut sender, receiver] = chain.pair(reversed);
        sender.write_all(&data).unwrap();
        let received = read_to_reset(receiver);
        assert!(received.len() < data.len() && data.starts_with(&received));
    }
}

#[test]
fn a_reader_that_takes_nothing_of_10_gib_stops_its_sender_and_nobody_else() {
    let (chain, block) = (Chain::new(Bed::new(), ""), vec![7; 1 << 20]);
    let memory = || anonymous_memory(&chain.proxy) + anonymous_memory(&chain.tunnel);
    for reversed in [true, false] {
        let ([mut sender, receiver], before) = (chain.pair(reversed), memory());
        sender
            .set_write_timeout(Some(Duration::from_millis(500)))
            .unwrap();
        let mut sent = 0;
        while let Some(len) = sender.write(&block).ok().filter(|_| sent < 10 << 30) {
            sent += len as u64;
        }
        // Most of it is in the four kernel buffers along the way.
        assert!(sent < 128 << 20, "{sent} bytes were taken");
        assert!(memory() < before + (64 << 20));

        let [mut one, other] = chain.pair(reversed);
        one.write_all(b"?").unwrap();
        assert_eq!(&read(&other), b"?");
        sender.shutdown(Shutdown::Write).unwrap();
        assert_eq!(
            std::io::copy(&mut receiver.take(sent + 1), &mut std::io::sink()).unwrap(),
            sent
        );
    }
}

#[test]
fn an_idle_connection_is_reset_and_makes_room_under_the_limit() {
    let chain = Chain::new(Bed::new(), "--idle-timeout 300ms --max-connections 1");
    for number in 0..2 {
        chain
            .pair(false)
            .into_iter()
            .for_each(|end| drop(read_to_reset(end)));
        assert_eq!(
            chain.bed.log("proxy", number + 1)[number]["close"],
            "idle_timeout"
        );
    }
}

#[test]
fn connections_beyond_the_limit_are_reset_on_every_core() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let cores: Vec<_> = cpus.take(2).map(|cpu| cpu.to_string()).collect();
    let flags = format!("--max-connections 8 --cores {}", cores.join(","));
    let mut chain = Chain::new(Bed::new(), &flags);
    let _open = [(); 8].map(|()| chain.pair(false));
    (0..8).for_each(|_| drop(read_to_reset(chain.bed.dial())));
    assert_eq!(
        chain.bed.log("proxy", 1)[0]["close"],
        "too_many_connections"
    );
    chain.proxy.wait_for("--max-connections");
}

#[test]
fn the_v2_header_carries_the_session_id_and_the_cipher() {
    let chain = Chain::new(Bed::new(), "--proxy-protocol v2");
    let [client, backend] = chain.pair(false);
    drop(client);
    let header = read_all(backend);
    let id = chain.bed.log("tunnel", 1)[0]["session_id"].clone();
    let tlvs = [
        b"\xe0\0\x42",
        id.as_str().unwrap().as_bytes(),
        b"\xe1\0\x0bAES-128-GCM",
    ];
    assert_eq!(
        header[12..24],
        [0x21, 0x11, 0, 95, 10, 0, 0, 2, 10, 0, 0, 1]
    );
    assert_eq!(header[28..], tlvs.concat());
}

fn anonymous_memory(process: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with("RssAnon:"));
    line.unwrap()
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        << 10
}

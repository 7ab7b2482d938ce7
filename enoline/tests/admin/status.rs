//! `enoline status` and `enoline flush`.

use std::io::{BufRead, BufReader, Read};

use enoline::Encryption;
use rustix::process::Signal;
use serde_json::Value;

use crate::bed::Bed;
use crate::support::process::{ENOLINE, Process, RUNTIME_DIR, command};
use crate::support::{contains, noise, wait_until};

#[test]
fn status_tells_what_became_of_each_connection() {
    let bed = Bed::new();
    let server = bed.serve("");
    let mut client = bed.client();
    for mode in [Encryption::Off, Encryption::Require] {
        client.open(mode);
        client.open(mode);
    }
    client.knock();

    let report = bed.status_with("/connections/current", 4);
    assert_eq!(report["pid"], server.pid());
    assert_eq!(report["connections"]["encrypted_share"], 0.5);
    assert_eq!(report["connections"]["resumed_share"], 0.5);
    assert_eq!(report["fallbacks"]["not_offered"]["total"], 2);
    assert!(report["drops"]["tcp.no_socket"]["total"].as_u64() >= Some(1));
    assert!(report["traffic"]["sent_bytes"]["per_second"].as_f64() > Some(0.0));
    let outcome = bed.run("status -n 10ms").success();
    for part in ["4 open", "50.0%  2 of 4", "not_offered", "tcp.no_socket"] {
        assert!(outcome.text().contains(part), "{}", outcome.text());
    }
}

#[test]
fn a_spinning_core_is_busy_only_with_traffic_and_gets_its_mbufs_back() {
    let bed = Bed::new();
    let _server = bed.serve("--spin");
    let idle = bed.status_with("/engines/0/stalled", false);
    assert!(idle["engines"][0]["busy"].as_f64().unwrap() < 0.5);

    let mut client = bed.client();
    let socket = client.open(Encryption::Require);
    client.echo(socket, &noise(1, 200_000));
    let worked = bed.status_with("/connections/current", 1);
    assert!(worked["engines"][0]["busy"].as_f64() > Some(0.0));
    // After this turn the client takes none, so the reply stays unacknowledged.
    client.0.write(socket, b"?").unwrap();
    client.0.poll();
    wait_until("the reply holds an mbuf", || {
        bed.status_with("/ready", true)["pools"]["mbufs"] != idle["pools"]["mbufs"]
    });
    client.0.abort(socket);
    client.0.poll();
    bed.status_with("/pools/mbufs", idle["pools"]["mbufs"].clone());
}

#[test]
fn after_a_flush_the_next_connection_is_not_resumed() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut client = bed.client();
    let mut resumes = || {
        let socket = client.open(Encryption::Require);
        client.0.session(socket).unwrap().resumed
    };
    assert_eq!([resumes(), resumes()], [false, true]);
    bed.status_with("/pools/session_cache/in_use", 1);
    assert_eq!(
        bed.run("flush").success().stderr,
        "wiped 1 cached session\n"
    );
    bed.status_with("/pools/session_cache/in_use", 0);
    assert_eq!([resumes(), resumes()], [false, true]);
}

#[test]
fn watching_into_a_pipe_gives_one_report_after_another() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut watcher = Process::spawn(&mut bed.command("status --watch --json -n 50ms"));
    let lines = BufReader::new(watcher.stdout()).lines().take(3);
    let reports: Vec<Value> = lines.map(|line| line.unwrap().parse().unwrap()).collect();
    let time = |index: usize, key: &str| reports[index][key].as_f64().unwrap();
    let gap = time(2, "uptime_seconds") - time(1, "uptime_seconds");
    assert!(gap >= 0.05 && (gap - time(2, "interval_seconds")).abs() < 1e-6);
    assert_eq!(watcher.finish().stderr, "");
}

#[test]
fn the_live_view_gives_the_terminal_back_when_the_process_ends() {
    let bed = Bed::new();
    let server = bed.serve("");
    let mut terminal = command("script");
    terminal.args(["-qefc", "exec \"$ENOLINE\" status -w -n 50ms", "/dev/null"]);
    terminal.env("ENOLINE", ENOLINE).env("SHELL", "/bin/sh");
    let mut terminal = Process::spawn(terminal.env(RUNTIME_DIR, bed.file("run")));
    let (mut screen, mut shown) = (terminal.stdout(), Vec::new());
    wait_until("a graph is drawn", || {
        let mut bytes = [0; 4096];
        let len = screen.read(&mut bytes).unwrap();
        shown.extend_from_slice(&bytes[..len]);
        contains(&shown, "▁▁")
    });
    server.stop(Signal::TERM).success();
    screen.read_to_end(&mut shown).unwrap();
    assert!(shown.starts_with(b"\x1b[?1049h") && contains(&shown, "\x1b[?1049lerror: "));
    assert_eq!(terminal.finish().status.code(), Some(1));
}

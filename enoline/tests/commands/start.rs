//! Starts that go wrong, and stops.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use rustix::process::Signal;

use crate::support::link::Link;
use crate::support::network::Namespace;
use crate::support::process::{ENOLINE, Process, enoline, run};
use crate::support::wait_until;

#[track_caller]
fn assert_one_line(command: &mut Command, status: i32, cause: &str, cure: &str) {
    let outcome = run(command, b"");
    let line = &outcome.stderr;
    let is_whole = line.starts_with("error: ") && line.contains(cause) && line.contains(cure);
    assert!(is_whole && line.lines().count() == 1, "{line}");
    assert_eq!((outcome.status.code(), outcome.text()), (Some(status), ""));
}

#[test]
fn a_wrong_flag_or_value_gets_one_line() {
    for (words, cause, cure) in [
        ("serv", "'serv'", "'serve'"),
        ("serve echo --lisen 7", "'--lisen'", "'--listen'"),
        ("serve echo --listen 7", "--device", "--help"),
        ("serve ftp", "'ftp'", "echo, discard, http"),
        ("serve echo --listen 0", "'0'", "1 to 65535"),
        ("serve echo --device eth0", "'eth0'", "af_packet:IFACE"),
        (
            "serve echo --address 10.0.0.1",
            "'10.0.0.1'",
            "prefix length",
        ),
        (
            "serve echo --encryption on",
            "'on'",
            "off, prefer or require",
        ),
        ("serve echo --cipher des", "'des'", "AES-128-GCM"),
        ("serve echo --cores 3-1", "'3-1'", "2-5,7"),
        ("connect example:7", "'example:7'", "192.0.2.1:7"),
        ("demo file --size 1", "--size", "--help"),
    ] {
        assert_one_line(&mut enoline(words), 2, cause, cure);
    }
    assert_one_line(&mut enoline("demo --size=\u{1b}1"), 2, "--size", "4GiB");
}

#[test]
fn settings_that_cannot_work_get_one_line() {
    let link = Link::new();
    for (flags, cause, cure) in [
        ("--gateway 10.9.9.9", "gateway 10.9.9.9", "choose"),
        ("--cores 1000", "CPU 1000", "choose from"),
        ("--key-reuse 1h", "reuse", "120"),
    ] {
        assert_one_line(&mut link.server(&format!("echo {flags}")), 1, cause, cure);
    }
    assert_one_line(
        &mut link.connect("10.0.0.1:7"),
        1,
        "nobody listens",
        "start the other end",
    );
    assert_one_line(
        &mut link.connect("10.0.0.1:7 --cores 0,1"),
        1,
        "2 cores",
        "one CPU",
    );
}

#[test]
fn a_busy_socket_gets_one_line_and_its_owner_goes_on() {
    let link = Link::new();
    let _server = link.serve("echo");
    assert_one_line(
        &mut link.server("echo"),
        1,
        "another process",
        "another path",
    );
    assert_eq!(
        run(&mut link.connect("10.0.0.1:7"), b"x").success().text(),
        "x"
    );
}

#[test]
fn a_missing_interface_or_right_gets_one_line() {
    let host = Namespace::new();
    let serve = "serve echo --listen 7 --address 10.0.0.1/24 --device af_packet:eth0";
    assert_one_line(&mut host.enoline(serve), 1, "af_packet:eth0", "ip link");
    host.join("eth0", &host, "eth1");
    let mut unprivileged = host.command("setpriv --bounding-set -net_raw --inh-caps -net_raw");
    unprivileged.arg(ENOLINE).args(serve.split(' '));
    assert_one_line(&mut unprivileged, 1, "permission denied", "CAP_NET_RAW");
}

#[test]
fn dpdks_own_failure_is_shown_on_stderr_alone() {
    let link = Link::new();
    for mut command in [link.server("echo"), enoline("demo")] {
        let outcome = run(command.args(["--eal", "--no-such-option"]), b"").failure("--eal");
        assert!(outcome.stderr.contains("no-such-option") && outcome.stdout.is_empty());
    }
}

#[test]
fn a_signal_stops_a_server_and_leaves_no_socket() {
    let link = Link::new();
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let server = Process::spawn(&mut link.server("echo --verbose"));
        wait_until("the socket is made", || link.socket().exists());
        assert_eq!(server.stop(signal).success().text(), "");
        assert_eq!(fs::read_dir(&link.directory).unwrap().count(), 0);
    }
}

#[test]
fn a_signal_stops_a_client_that_waits_for_stdin() {
    let link = Link::new();
    let _server = link.serve("echo");
    let mut client = Process::spawn(&mut link.connect("10.0.0.1:7"));
    client.wait_for("session ID");
    assert_eq!(
        client.stop(Signal::INT).status.signal(),
        Some(Signal::INT.as_raw())
    );
}

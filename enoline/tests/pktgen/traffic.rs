//! Traffic between two of our own processes.

use rustix::process::Signal;

use crate::support::link::Link;
use crate::support::process::{enoline, run};
use crate::{far, near, report};

#[test]
fn reflected_frames_all_come_back_with_their_round_trips() {
    for (words, bytes) in [
        (
            "10.0.0.1:9 --size imix --flows 1000",
            100 * (7 * 64 + 4 * 594 + 1518),
        ),
        ("[fd00::1]:9 --source fd01::/64", 1200 * 78),
    ] {
        let link = Link::new();
        let reflector = far(&link, "--reflect");
        let words = format!("--target {words} --count 1200 --rate 20k --linger 100s");
        let sender = report(run(&mut near(&link, &words), b""));
        let reflector = report(reflector.stop(Signal::INT));
        for end in [&sender, &reflector] {
            for way in ["sent", "received"] {
                assert_eq!(end[format!("{way}_packets")], 1200, "{end}");
                assert_eq!(end[format!("{way}_bytes")], bytes, "{end}");
            }
        }
        assert_eq!(sender["lost_packets"], 0);
        let times = ["p50_us", "p99_us", "max_us"].map(|name| sender[name].as_f64().unwrap());
        assert!(times[0] > 0.0 && times.is_sorted(), "{sender}");
        assert!(
            sender["seconds"].as_f64().unwrap() >= 1199.0 / 20e3,
            "it ran ahead of its rate"
        );
    }
}

#[test]
fn a_server_answers_every_syn() {
    for words in [
        "10.0.0.1:7 --source 10.9.0.0/16",
        "[fd00::1]:7 --source fd01::/64",
    ] {
        let link = Link::new();
        let _server = link.serve("echo --encryption require --gateway 10.0.0.2 --gateway fd00::2");
        let words = format!("--syn --target {words} --count 200 --rate 5k --linger 100s");
        let sender = report(run(&mut near(&link, &words), b""));
        assert_eq!(sender["lost_packets"], 0, "{sender}");
        assert!(sender["p50_us"].as_f64().unwrap() > 0.0);
    }
}

#[test]
fn a_search_reports_its_loss_free_trial_and_needs_a_reflector() {
    let words = "--target 10.0.0.1:9 --search --rate 1000 --seconds 200ms --linger";
    let link = Link::new();
    let reflector = far(&link, "--reflect");
    let found = report(run(&mut near(&link, &format!("{words} 100s")), b""));
    assert!(
        found["loss"] == 0.0 && (1..=201).contains(&found["received_packets"].as_u64().unwrap())
    );
    drop(reflector);

    let link = Link::new();
    let _sink = far(&link, "--receive");
    run(&mut near(&link, &format!("{words} 0")), b"").failure("nothing came back");
}

#[test]
fn a_sender_refuses_what_its_link_cannot_do_and_notices_its_end() {
    let link = Link::new();
    let receiver = far(&link, "--receive --count 1000");
    run(&mut near(&link, "--target 10.0.0.1:9 --size 1519"), b"")
        .failure("exceeds the MTU of 1500");
    run(&mut near(&link, "--target 10.7.0.1:9"), b"").failure("no route to 10.7.0.1");
    drop(receiver);

    let link = Link::new();
    let _receiver = far(&link, "--receive --count 1000");
    run(&mut near(&link, "--target 10.0.0.1:9 --seconds 100"), b"").failure("the link went down");
}

#[test]
fn wrong_flags_are_refused_in_one_line() {
    for (words, cause) in [
        ("", "--target"),
        ("--target 10.0.0.1", "give an IP address and a port"),
        ("--target 10.0.0.1:9 --size 63", "from 64 to 9234"),
        ("--target 10.0.0.1:9 --rate 0", "give frames a second"),
        ("--target 10.0.0.1:9 --count 1.5", "whole number"),
        ("--target 10.0.0.1:9 --mac 02:00:00", "Ethernet address"),
        (
            "--target 10.0.0.1:9 --syn --size 100",
            "cannot be used with",
        ),
        ("--target 10.0.0.1:9 --reflect", "cannot be used with"),
        ("--receive --flows 2", "cannot be used with"),
        ("--replay file", "--mac"),
    ] {
        let link = Link::new();
        let outcome = run(&mut near(&link, words), b"");
        assert_eq!(outcome.status.code(), Some(2), "{words}");
        assert!(
            outcome.stderr.contains(cause) && outcome.stderr.lines().count() == 1,
            "{}",
            outcome.stderr
        );
    }
    for (words, cause) in [
        (
            "--target [fd00::1]:9 --size 64 --address fd00::2/64",
            "need 78 bytes",
        ),
        ("--target [fd00::1]:9", "same IP version"),
        ("--target 10.0.0.1:9 --flows 64513", "room for 64512 flows"),
        ("--target 10.0.0.1:9 --count 1G", "over 1 GiB"),
        ("--target 10.0.0.1:9", "No space left"),
    ] {
        let words = format!(
            "pktgen {words} --address 10.0.0.2/24 --mac 02:00:00:00:00:02 --write /dev/full"
        );
        run(&mut enoline(&words), b"").failure(cause);
    }
}

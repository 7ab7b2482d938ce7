//! Capture files: written, read by tcpdump, and replayed.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use crate::support::link::Link;
use crate::support::process::{Outcome, command, enoline, run};
use crate::{far, near, report};

#[test]
fn tcpdump_finds_good_checksums_and_the_flows_asked_for() {
    for (words, flows, expected) in [
        ("10.0.0.1:9 --size imix --flows 7", 7, "udp sum ok"),
        (
            "10.0.0.1:9 --source 10.9.0.0/29 --size 65 --vlan 5",
            6,
            "udp sum ok",
        ),
        (
            "[fd00::1]:9 --source fd01::/64 --flows 50",
            50,
            "udp sum ok",
        ),
        ("10.0.0.1:9 --syn --source 10.9.0.0/29", 120, "(correct)"),
        (
            "[fd00::1]:9 --syn --source fd01::ffff:0/112",
            120,
            "(correct)",
        ),
    ] {
        let link = Link::new();
        let path = link.directory.path().join("out.pcap");
        write(&format!("--count 120 --target {words}"), &path).success();
        let mut tcpdump = command("tcpdump");
        let dump = run(tcpdump.args(["-nvvr", "-"]), &fs::read(path).unwrap()).success();
        let text = dump.text();
        assert_eq!(text.matches(expected).count(), 120, "{text}");
        assert!(!text.contains("bad"), "{text}");
        let offers = text.matches("unknown-69 0x21222423").count();
        assert_eq!(offers, if words.contains("--syn") { 120 } else { 0 });
        let sources = text
            .lines()
            .filter_map(|line| line.split_once(" > ")?.0.rsplit(' ').next());
        assert_eq!(sources.collect::<HashSet<_>>().len(), flows, "{text}");
    }
}

#[test]
fn a_written_file_replays_whole_and_repeats_to_fill_a_count() {
    for (words, passes) in [("", 1), ("--count 72", 3)] {
        let link = Link::new();
        let path = link.directory.path().join("a b.pcap");
        write("--target 10.0.0.1:9 --size imix --count 24", &path).success();
        let reflector = far(&link, "--reflect");
        let mac = reflector.stderr();
        let mac = mac.split_once("MAC ").unwrap().1.trim();
        let mut replay = near(&link, &format!("--mac {mac} --linger 100s {words}"));
        let sent = report(run(replay.arg("--replay").arg(path), b""));
        assert_eq!(sent["sent_packets"], 24 * passes);
        assert_eq!(
            sent["received_bytes"],
            2 * passes * (7 * 64 + 4 * 594 + 1518)
        );
    }
}

#[test]
fn each_format_and_link_type_gives_the_same_frames() {
    let directory = tempfile::tempdir().unwrap();
    let [input, output] = ["in", "out"].map(|name| directory.path().join(name));
    write("--target 10.0.0.1:9 --size 100 --count 1", &output).success();
    let original = fs::read(&output).unwrap();
    let (frame, packet) = (&original[40..], &original[54..]);
    let sll = [&[0; 14][..], &[8, 0], packet].concat();
    let sll2 = [&[8, 0][..], &[0; 18], packet].concat();
    for (link, data) in [(1, frame), (101, packet), (113, &sll), (276, &sll2)] {
        for file in [pcap(link, data, data.len()), pcapng(link, data)] {
            fs::write(&input, file).unwrap();
            write(&format!("--replay {}", input.display()), &output).success();
            assert_eq!(fs::read(&output).unwrap(), original, "link type {link}");
        }
    }
}

#[test]
fn a_file_that_cannot_be_replayed_is_refused_with_the_cause() {
    let directory = tempfile::tempdir().unwrap();
    let [input, output] = ["in", "out"].map(|name| directory.path().join(name));
    let replay = || write(&format!("--replay {}", input.display()), &output);
    replay().failure("No such file");
    let (good, next) = (pcap(1, &[0; 60], 60), pcapng(1, &[0; 60]));
    for (file, cause) in [
        (vec![], "not a pcap"),
        (
            b"No.,Time,Source,Destination,Protocol\n".into(),
            "not a pcap",
        ),
        (vec![0x1f, 0x8b, 8, 0], "compressed"),
        (good[..24].into(), "no packets"),
        ([&good, &good[24..50]].concat(), "cut off after 1 packets"),
        ([&good[..32], &[0xff; 40]].concat(), "damaged"),
        (next[..next.len() - 8].into(), "cut off after 0 packets"),
        (pcap(1, &[0; 5], 5), "damaged"),
        (pcap(1, &[0; 60], 1500), "packet 1 was cut short"),
        (pcap(1, &[0; 3000], 3000), "exceeds the MTU"),
        (pcap(105, &[0; 60], 60), "link type is 105"),
    ] {
        fs::write(&input, file).unwrap();
        replay().failure(cause);
        assert!(!output.exists());
    }
}

fn write(words: &str, path: &Path) -> Outcome {
    let ends = "--address 10.0.0.2/24 --address fd00::2/64 --mac 02:00:00:00:00:02";
    run(
        enoline(&format!("pktgen {words} {ends} --write")).arg(path),
        b"",
    )
}

/// A big-endian file of one packet, timed in nanoseconds.
fn pcap(link: u32, data: &[u8], original_len: usize) -> Vec<u8> {
    let (len, original) = (data.len() as u32, original_len as u32);
    let words = [
        0xa1b2_3c4d,
        0x0002_0004,
        0,
        0,
        262_144,
        link,
        0,
        0,
        len,
        original,
    ];
    [words.map(u32::to_be_bytes).as_flattened(), data].concat()
}

/// A section, an interface, and a packet with a comment, as Wireshark saves one.
fn pcapng(link: u32, data: &[u8]) -> Vec<u8> {
    let block = |kind: u32, words: &[u32], data: &[u8], options: &[u8]| {
        let mut body: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        body.extend(data);
        body.resize(body.len().next_multiple_of(4), 0);
        let len = (12 + (body.len() + options.len()) as u32).to_le_bytes();
        [&kind.to_le_bytes(), &len, &body[..], options, &len].concat()
    };
    let len = data.len() as u32;
    let blocks = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, !0, !0], &[], &[]),
        block(1, &[link, 262_144], &[], b"\x09\0\x01\0\x09\0\0\0\0\0\0\0"),
        block(6, &[0, 0, 0, len, len], data, b"\x01\0\x04\0note\0\0\0\0"),
    ];
    blocks.concat()
}

//! `enoline capture`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use enoline::Encryption;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use rustix::process::Signal;

use crate::bed::{Bed, json_lines};
use crate::support::process::{Process, command, run};
use crate::support::{contains, noise};

const SECRET: &str = "attack at dawn. ";
const INBOUND: EnhancedPacketOption = EnhancedPacketOption::Flags(1);
const OUTBOUND: EnhancedPacketOption = EnhancedPacketOption::Flags(2);

fn start(bed: &Bed, words: &str) -> Process {
    let mut capture = Process::spawn(&mut bed.command(&format!("capture {words}")));
    capture.wait_for("capturing on");
    capture
}

/// The frames, and the count of drops if the capture ended in good order.
fn read(bytes: &[u8]) -> (Vec<EnhancedPacketBlock<'static>>, Option<u64>) {
    let mut reader = PcapNgReader::new(bytes).unwrap();
    let (mut frames, mut dropped) = (Vec::new(), None);
    while let Some(block) = reader.next_block() {
        match block.unwrap().0.into_owned() {
            Block::EnhancedPacket(frame) => frames.push(frame),
            Block::InterfaceStatistics(block) => {
                dropped = block.options.iter().find_map(|option| match option {
                    InterfaceStatisticsOption::IsbOsDrop(count) => Some(*count),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    (frames, dropped)
}

fn tcpdump(bytes: &[u8]) -> String {
    let outcome = run(command("tcpdump").args(["-Z", "root", "-nr", "-"]), bytes);
    outcome.success().text().into()
}

#[test]
fn a_capture_has_both_directions_and_plaintext_only_if_the_wire_has() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut client = bed.client();
    let (message, file) = (SECRET.repeat(5000), bed.file("capture"));
    for (mode, is_plain) in [(Encryption::Require, false), (Encryption::Off, true)] {
        let capture = start(&bed, &format!("-w {}", file.display()));
        let socket = client.open(mode);
        client.echo(socket, message.as_bytes());
        let outcome = capture.stop(Signal::INT).success();
        assert!(outcome.stderr.contains(", 0 dropped"), "{}", outcome.stderr);

        let bytes = fs::read(&file).unwrap();
        let (frames, dropped) = read(&bytes);
        for direction in [INBOUND, OUTBOUND] {
            let going = frames.iter().filter(|f| f.options.contains(&direction));
            let data: Vec<u8> = going.flat_map(|frame| frame.data.to_vec()).collect();
            assert!(data.len() > message.len());
            assert_eq!(contains(&data, SECRET), is_plain);
        }
        let lines = tcpdump(&bytes);
        assert_eq!((lines.lines().count(), dropped), (frames.len(), Some(0)));
        assert_eq!(lines.contains("unknown-69"), !is_plain);
    }
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn captures_side_by_side_keep_their_own_filters_and_limits() {
    let bed = Bed::new();
    let server = bed.serve("");
    let mut client = bed.client();
    let counted = start(&bed, "-c 3 -s 60 outbound and greater 1000");
    let refusals = start(&bed, "port 8 and tcp[tcpflags] & tcp-rst != 0");
    let timed = start(&bed, "--duration 50ms udp");
    let socket = client.open(Encryption::Require);
    client.echo(socket, &noise(1, 50_000));
    client.knock();

    let frames = read(&counted.finish().success().stdout).0;
    assert_eq!(frames.len(), 3);
    for frame in frames {
        assert!(frame.data.len() == 60 && frame.original_len >= 1000);
        assert_eq!(frame.options, [OUTBOUND]);
    }
    assert_eq!(read(&timed.finish().success().stdout), (vec![], Some(0)));
    // The end of the process ends a capture too.
    server.stop(Signal::TERM).success();
    let lines = tcpdump(&refusals.finish().stdout);
    let is_refusal = |line: &str| line.contains("10.0.0.1.8 > ") && line.contains("[R.]");
    assert!(
        !lines.is_empty() && lines.lines().all(is_refusal),
        "{lines}"
    );
}

#[test]
fn a_capture_that_nobody_reads_drops_frames_and_counts_them() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut client = bed.client();
    let capture = start(&bed, "--buffer 256KiB");
    let socket = client.open(Encryption::Require);
    client.echo(socket, &noise(1, 2 << 20));

    let outcome = capture.stop(Signal::TERM).success();
    let (frames, dropped) = read(&outcome.stdout);
    let (captured, dropped) = (frames.len() as u64, dropped.unwrap());
    let seen = captured + dropped;
    let summary = format!("{captured} frames captured of {seen}, {dropped} dropped");
    assert!(captured > 0 && dropped > 0);
    assert!(outcome.stderr.contains(&summary), "{}", outcome.stderr);
}

#[test]
fn a_capture_that_cannot_start_says_why_and_spares_the_file() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let file = bed.file("old");
    fs::write(&file, "old").unwrap();
    let capture = |words: &str| bed.run(&format!("capture -w {} {words}", file.display()));
    capture("port").failure("ends too soon");
    capture("--buffer 2GiB").failure("up to 1GiB");
    let _others = [(); 4].map(|()| start(&bed, "--buffer 1"));
    capture("").failure("4 captures already");
    assert_eq!(fs::read(&file).unwrap(), b"old");
}

#[test]
fn each_command_covers_all_the_engines_of_a_process_run_from_a_file() {
    let (bed, cpus) = (Bed::new(), enoline_dataplane::allowed_cpus().unwrap());
    let [first, second, ..] = cpus[..] else {
        panic!("this test needs two CPUs");
    };
    let settings = format!(
        "version = 1\nadmin = 'run/named'\nmetrics = 0\n\
         [[port]]\ndevice = 'vhost:link'\naddress = '10.0.0.1/24'\ncores = '{first},{second}'\n\
         [[service]]\nkind = 'echo'\nlisten = 7\n"
    );
    fs::write(bed.file("settings"), settings).unwrap();
    fs::create_dir(bed.file("run")).unwrap();
    fs::set_permissions(bed.file("run"), fs::Permissions::from_mode(0o700)).unwrap();
    let words = format!("run --config {}", bed.file("settings").display());
    let server = Process::serve(&mut bed.command(&words));
    assert!(server.stderr().contains("metrics at http://127.0.0.1:"));
    let capture = start(&bed, &format!("--pid {} outbound and tcp", server.pid()));
    let mut client = bed.client();
    // The second engine has no queue, so its frames leave through the first.
    let sockets = [(); 64].map(|()| client.open(Encryption::Off));

    let report = bed.status_with("/connections/current", sockets.len());
    let rows = json_lines(&bed.run("connections --json").success());
    for (engine, cpu) in [first, second].into_iter().enumerate() {
        let own = rows.iter().filter(|row| row["cpu"] == cpu).count();
        assert!(own > 0 && report["engines"][engine]["connections"] == own);
    }
    let lines = tcpdump(&capture.stop(Signal::INT).success().stdout);
    for row in rows {
        let peer = row["peer"].as_str().unwrap().replace(':', ".");
        assert!(lines.contains(&format!("> {peer}: Flags [S.]")), "{peer}");
    }
}

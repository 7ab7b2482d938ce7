//! Our counts against those of DPDK's own `dpdk-testpmd`, at the other end of a virtio link.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::ChildStdin;

use rustix::process::Signal;

use crate::support::link::Link;
use crate::support::process::{Process, command};
use crate::support::wait_until;
use crate::{far, near, report};

/// Its byte counts leave out each frame's check sequence.
const FCS: u64 = 4;
/// The frames that a virtio-user end can have waiting.
const RING: u64 = 1024;
/// More frames than a ring holds, so that the sender is held back on the way.
const FRAMES: u64 = 12_000;

#[test]
fn testpmd_receives_exactly_what_we_count_as_sent() {
    let link = Link::new();
    let mut testpmd = Testpmd::start(&link, "net_vhost0,iface");
    testpmd.ask("start");
    let words = format!(
        "--target 10.0.0.1:9 --mac 02:00:00:00:00:00 --size imix --count {FRAMES} --linger 100s"
    );
    let sender = Process::spawn(&mut near(&link, &words));
    wait_until("all have arrived", || {
        testpmd.count("RX-packets:") >= FRAMES
    });
    let sent: serde_json::Value = serde_json::from_slice(&sender.stop(Signal::INT).stdout).unwrap();
    assert_eq!(sent["sent_packets"], FRAMES);
    assert_eq!(testpmd.count("RX-packets:"), FRAMES);
    assert_eq!(
        sent["sent_bytes"],
        testpmd.count("RX-bytes:") + FRAMES * FCS
    );
}

#[test]
fn frames_that_a_full_ring_refuses_are_not_counted_as_sent() {
    let link = Link::new();
    // It has not been told to start, so it takes nothing from the ring.
    let mut testpmd = Testpmd::start(&link, "net_vhost0,iface");
    testpmd.ask("");
    let words = "--target 10.0.0.1:9 --mac 02:00:00:00:00:00 --seconds 2 --linger 0";
    let sent = report(Process::spawn(&mut near(&link, words)).finish());
    let frames = sent["sent_packets"].as_u64().unwrap();
    assert!((1..=RING).contains(&frames), "{sent}");
}

#[test]
fn we_count_exactly_what_testpmd_sends() {
    let link = Link::new();
    let receiver = far(&link, "--receive --count 512");
    let mut testpmd = Testpmd::start(&link, "net_virtio_user0,queue_size=1024,path");
    testpmd.ask("start tx_first 16");
    let received = report(receiver.finish());
    assert_eq!(testpmd.count("TX-packets:"), 512);
    assert_eq!(received["received_packets"], 512);
    assert_eq!(
        received["received_bytes"],
        testpmd.count("TX-bytes:") + 512 * FCS
    );
}

struct Testpmd {
    _process: Process,
    commands: ChildStdin,
    output: PathBuf,
}

impl Testpmd {
    /// `device` ends in the name of the argument that takes the socket's path.
    fn start(link: &Link, device: &str) -> Self {
        let output = link.directory.path().join("output");
        let cpu = enoline_dataplane::allowed_cpus().unwrap()[0];
        let words = format!(
            "-oL dpdk-testpmd --lcores=0@{cpu},1@{cpu} --no-pci --no-huge -m128 --no-shconf \
             --no-telemetry -- -i --forward-mode=rxonly --total-num-mbufs=4096 --txd=1024 \
             --no-flush-rx --no-mlockall"
        );
        let (mut command, mut words) = (command("stdbuf"), words.split(' '));
        command.args(words.by_ref().take(2));
        command
            .arg(format!("--vdev={device}={}", link.socket().display()))
            .args(words);
        command.env("RUNTIME_DIRECTORY", link.directory.path());
        let mut process = Process::spawn(command.stdout(fs::File::create(&output).unwrap()));
        process.wait_for("EAL");
        Self {
            commands: process.stdin(),
            _process: process,
            output,
        }
    }

    /// Runs `command`, and returns what follows it up to the end of the port's statistics.
    fn ask(&mut self, command: &str) -> String {
        let read = || String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned();
        let start = read().len();
        write!(self.commands, "{command}\nshow port stats 0\n").unwrap();
        wait_until("testpmd answers", || read()[start..].contains("Tx-bps"));
        read().split_off(start)
    }

    fn count(&mut self, name: &str) -> u64 {
        let text = self.ask("");
        let value = text.split_once(name).unwrap().1.split_whitespace().next();
        value.unwrap().parse().unwrap()
    }
}

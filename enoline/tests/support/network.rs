//! Network namespaces, veth pairs and captures. These need root.

use std::fs;
use std::process::Command;

use tempfile::NamedTempFile;

use super::process::{ENOLINE, Outcome, Process, command, run};

/// A test bed's network namespace, whose calls panic instead of failing.
pub struct Namespace(pub enoline_testbed::Namespace);

impl Namespace {
    pub fn new() -> Self {
        Self(enoline_testbed::Namespace::new().unwrap())
    }

    /// A command that runs the first of the `words` in here, with the rest as its arguments.
    pub fn command(&self, words: &str) -> Command {
        let mut command = command("nsenter");
        command.arg(format!("--net={}", self.0.path()));
        command.args(words.split_whitespace());
        command
    }

    /// A command for `enoline WORDS` in here.
    pub fn enoline(&self, words: &str) -> Command {
        let mut command = self.command("");
        command.arg(ENOLINE).args(words.split_whitespace());
        command
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn run(&self, words: &str) -> Outcome {
        run(&mut self.command(words), b"").success()
    }

    /// Calls `make` on a thread in here. The sockets that it opens stay in here.
    pub fn enter<T: Send>(&self, make: impl FnOnce() -> T + Send) -> T {
        self.0.enter(|| Ok(make())).unwrap()
    }

    /// Makes a veth pair with its default offloads: `name` in here, and `peer_name` in `peer`.
    pub fn join(&self, name: &str, peer: &Self, peer_name: &str) {
        let there = peer.0.path();
        self.run(&format!(
            "ip link add {name} up type veth peer name {peer_name} netns {there}"
        ));
        peer.run(&format!("ip link set {peer_name} up"));
    }

    /// Starts to capture on an interface.
    pub fn capture(&self, interface: &str) -> Capture {
        let file = NamedTempFile::new().unwrap();
        let words = format!("tcpdump -i {interface} -Z root -s 2048 --immediate-mode -U -w - tcp");
        let mut tcpdump = Process::spawn(self.command(&words).stdout(file.reopen().unwrap()));
        tcpdump.wait_for("listening on");
        Capture {
            _tcpdump: tcpdump,
            file,
        }
    }
}

/// Two hosts, each with an `eth0` that leads to the namespace between them, where the interfaces
/// are `to-client` and `to-server`. What af_packet sends can be seen only from there.
pub struct Path {
    pub client: Namespace,
    pub middle: Namespace,
    pub server: Namespace,
}

impl Path {
    /// A path on which nothing forwards yet.
    pub fn new() -> Self {
        let [client, middle, server] = [(); 3].map(|()| Namespace::new());
        middle.join("to-client", &client, "eth0");
        middle.join("to-server", &server, "eth0");
        Self {
            client,
            middle,
            server,
        }
    }

    /// A path through a Linux bridge.
    pub fn bridged() -> Self {
        let path = Self::new();
        path.middle.run("ip link add name switch up type bridge");
        path.middle.run("ip link set to-client master switch");
        path.middle.run("ip link set to-server master switch");
        path
    }
}

/// A running capture of TCP segments.
pub struct Capture {
    _tcpdump: Process,
    file: NamedTempFile,
}

impl Capture {
    /// The pcap so far.
    pub fn bytes(&self) -> Vec<u8> {
        fs::read(&self.file).unwrap()
    }

    /// tcpdump's line for each segment so far that matches `filter`.
    pub fn lines(&self, filter: &str) -> Vec<String> {
        let mut tcpdump = command("tcpdump");
        let outcome = run(
            tcpdump.args(["-Z", "root", "-nr", "-", filter]),
            &self.bytes(),
        );
        outcome.text().lines().map(String::from).collect()
    }
}

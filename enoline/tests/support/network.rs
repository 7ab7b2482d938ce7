//! Network namespaces, veth pairs and captures. These need root.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsFd;
use std::process::Command;
use std::thread;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::NamedTempFile;

use super::process::{ENOLINE, Outcome, Process, command, run};

/// A network namespace. It has no name, and lasts as long as the process that holds it.
pub struct Namespace {
    holder: Process,
}

impl Namespace {
    pub fn new() -> Self {
        let script = "echo made && exec cat";
        let mut holder = Process::spawn(command("unshare").args(["--net", "sh", "-c", script]));
        let made = holder.stdout().read_exact(&mut [0; 5]);
        made.expect("cannot make a network namespace; run this test as root");
        Self { holder }
    }

    /// A command that runs the first of the `words` in here, with the rest as its arguments.
    pub fn command(&self, words: &str) -> Command {
        let mut command = command("nsenter");
        command.arg(format!("--net={}", self.path()));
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
        let namespace = File::open(self.path()).unwrap();
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            make()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// Makes a veth pair with its default offloads: `name` in here, and `peer_name` in `peer`.
    pub fn join(&self, name: &str, peer: &Self, peer_name: &str) {
        let pid = peer.holder.pid();
        self.run(&format!(
            "ip link add {name} up type veth peer name {peer_name} netns {pid}"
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

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.holder.pid())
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

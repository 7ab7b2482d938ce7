//! A server with a runtime directory of its own, and a client that keeps its connections open.

use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use enoline::{Config, Device, Encryption, Engine, Error, Event, Options, Socket};
use serde_json::Value;

use crate::support::link::Link;
use crate::support::process::{Outcome, Process, RUNTIME_DIR, enoline, run};
use crate::support::{PATIENCE, wait_until};

/// A virtio link. Commands that it makes can find only its own servers.
pub struct Bed {
    pub link: Link,
}

impl Bed {
    pub fn new() -> Self {
        Self { link: Link::new() }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.link.directory.path().join(name)
    }

    /// Starts an echo server.
    pub fn serve(&self, flags: &str) -> Process {
        let mut command = self.link.server(&format!("echo {flags}"));
        Process::serve(command.env(RUNTIME_DIR, self.file("run")))
    }

    /// The socket that `server` has by default.
    pub fn socket_of(&self, server: &Process) -> PathBuf {
        self.file(&format!("run/{}.sock", server.pid()))
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = enoline(words);
        command.env(RUNTIME_DIR, self.file("run"));
        command
    }

    pub fn run(&self, words: &str) -> Outcome {
        run(&mut self.command(words), b"")
    }

    /// Waits for a report that has `value` at the JSON `pointer`.
    #[track_caller]
    pub fn status_with(&self, pointer: &str, value: impl Into<Value>) -> Value {
        let (mut report, value) = (Value::Null, value.into());
        wait_until(&format!("{pointer} is {value}"), || {
            let outcome = self.run("status --json --interval 0").success();
            report = serde_json::from_slice(&outcome.stdout).unwrap();
            report.pointer(pointer) == Some(&value)
        });
        report
    }

    /// An engine on this thread, at the link's other end.
    pub fn client(&self) -> Client {
        let device = Device::VirtioUser(self.link.socket());
        let mut config = Config::new(device, "10.0.0.2/24".parse().unwrap());
        // The first test to get here sizes DPDK's memory for all that run beside it.
        (config.buffers, config.eal) = (Some(4096), "-m 512".into());
        Client(Engine::start(&config).unwrap())
    }
}

/// An engine that takes turns only during these calls.
pub struct Client(pub Engine);

impl Client {
    /// A connection to the echo server, which has answered on it.
    pub fn open(&mut self, encryption: Encryption) -> Socket {
        self.open_with(&Options::new().encryption(encryption))
    }

    pub fn open_with(&mut self, options: &Options) -> Socket {
        let socket = self.open_many(1, options)[0];
        self.echo(socket, b"?");
        socket
    }

    pub fn open_many(&mut self, count: usize, options: &Options) -> Vec<Socket> {
        let mut sockets = Vec::new();
        while sockets.len() < count {
            let batch = (count - sockets.len()).min(256);
            for _ in 0..batch {
                let peer = "10.0.0.1:7".parse().unwrap();
                self.0.connect(peer, options).unwrap();
            }
            let wanted = sockets.len() + batch;
            self.until(|engine| {
                while let Some(event) = engine.next_event() {
                    if let Event::Connected(socket) = event {
                        sockets.push(socket);
                    }
                }
                sockets.len() == wanted
            });
        }
        sockets
    }

    /// Has the server drop a SYN, for want of a listener.
    pub fn knock(&mut self) {
        let peer = "10.0.0.1:8".parse().unwrap();
        let socket = self.0.connect(peer, &Options::new()).unwrap();
        self.until(|engine| engine.outcome(socket) == Err(Error::Refused));
    }

    /// Sends `message`, and checks that it comes back.
    pub fn echo(&mut self, socket: Socket, message: &[u8]) {
        let (mut sent, mut received) = (0, Vec::new());
        self.until(|engine| {
            sent += engine.write(socket, &message[sent..]).unwrap_or(0);
            let _ = engine.read_with(socket, usize::MAX, |b| received.extend_from_slice(b));
            received.len() >= message.len()
        });
        assert!(received == message);
    }

    fn until(&mut self, mut is_done: impl FnMut(&mut Engine) -> bool) {
        let began = Instant::now();
        while !is_done(&mut self.0) {
            assert!(began.elapsed() < PATIENCE, "the server does not answer");
            self.0.wait();
        }
    }
}

/// Each line of `outcome` as JSON.
pub fn json_lines(outcome: &Outcome) -> Vec<Value> {
    let lines = outcome.text().lines();
    lines.map(|line| line.parse().unwrap()).collect()
}

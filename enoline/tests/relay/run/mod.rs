//! `enoline run`: starting from a file, reloading it, and stopping.

mod engines;
mod reload;
mod start;
mod stop;

use std::io::{ErrorKind, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;

use crate::bed::{Bed, dial, read};
use crate::support::network::Namespace;
use crate::support::process::Process;
use crate::support::{PATIENCE, wait_until};

const PORT: &str = "[[port]]\ndevice = 'af_packet:eth0'\naddress = '10.0.0.1/24'\n";
const ECHO: &str = "[[service]]\nkind = 'echo'\nlisten = 7\n";

/// `enoline run` on the proxy's host, watched as systemd would.
struct Server<'a> {
    bed: &'a Bed,
    process: Process,
    manager: UnixDatagram,
}

impl<'a> Server<'a> {
    /// Starts with `text` as its file, and waits until it is ready.
    fn start(bed: &'a Bed, text: &str) -> Self {
        Self::start_by(bed, text, bed.path.server.enoline("run"))
    }

    fn start_by(bed: &'a Bed, text: &str, mut command: Command) -> Self {
        let manager = UnixDatagram::bind(bed.file("notify")).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        command.env("NOTIFY_SOCKET", bed.file("notify"));
        let process = Process::spawn(command.arg("--config").arg(bed.write("run.toml", text)));
        let server = Self {
            bed,
            process,
            manager,
        };
        assert_eq!(server.state(), "READY=1\nSTATUS=serving");
        server
    }

    /// Has it read `text`, and gives its status afterwards.
    #[track_caller]
    fn reload(&self, text: &str) -> String {
        self.bed.write("run.toml", text);
        self.process.signal(Signal::HUP);
        self.reloaded()
    }

    #[track_caller]
    fn reloaded(&self) -> String {
        let state = self.state();
        let time = state.strip_prefix("RELOADING=1\nMONOTONIC_USEC=");
        assert!(time.unwrap().parse::<u64>().unwrap() > 0);
        self.state()
            .strip_prefix("READY=1\nSTATUS=")
            .unwrap()
            .into()
    }

    /// Sends SIGTERM, and waits until it has been heard.
    #[track_caller]
    fn terminate(&self) {
        self.process.signal(Signal::TERM);
        assert!(self.state().starts_with("STOPPING=1"));
    }

    /// The next message to the service manager.
    #[track_caller]
    fn state(&self) -> String {
        let mut bytes = [0; 4096];
        let len = self.manager.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..len]).into()
    }

    /// A plain connection from Linux to `port`.
    fn dial(&self, port: u16) -> TcpStream {
        dial(&self.bed.path.middle, &format!("10.0.0.1:{port}"))
    }

    fn refuses(&self, port: u16) -> bool {
        is_refused(&self.bed.path.middle, &format!("10.0.0.1:{port}"))
    }
}

/// A proxy from port 80 to `port` on its host's loopback.
fn proxy(port: u16) -> String {
    format!("[[proxy]]\nlisten = 80\nto = '127.0.0.1:{port}'\nhealth-interval = 0\n")
}

/// A tunnel from `port` to port 9000 of the Linux host in the middle.
fn tunnel(port: u16) -> String {
    format!("[[tunnel]]\nfrom = {port}\nto = '10.0.0.3:9000'\n")
}

/// The listener that a [`tunnel`] leads to.
fn far_end(bed: &Bed) -> std::net::TcpListener {
    use rustix::net::sockopt::{Timeout, set_socket_timeout};
    let listener =
        (bed.path.middle).enter(|| std::net::TcpListener::bind("10.0.0.3:9000").unwrap());
    set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE)).unwrap();
    listener
}

fn is_refused(host: &Namespace, address: &str) -> bool {
    let outcome = host.enter(|| TcpStream::connect(address));
    outcome.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

/// Asserts that bytes pass both ways. An echo has the same stream at both ends.
#[track_caller]
fn assert_joined(mut near: &TcpStream, mut far: &TcpStream) {
    near.write_all(b"ping").unwrap();
    assert_eq!(&read(far), b"ping");
    far.write_all(b"pong").unwrap();
    assert_eq!(&read(near), b"pong");
}

#[track_caller]
fn assert_echoes(stream: &TcpStream) {
    assert_joined(stream, stream);
}

/// Waits until the stream is reset, whatever comes before.
#[track_caller]
fn await_reset(stream: &TcpStream) {
    wait_until("the stream is reset", || stream.peer_addr().is_err());
}

/// Connects to the proxy, and waits to be reset. That may come before `connect` has returned.
fn await_turned_away(bed: &Bed) {
    if let Ok(stream) = bed.path.middle.enter(|| TcpStream::connect("10.0.0.1:80")) {
        await_reset(&stream);
    }
}

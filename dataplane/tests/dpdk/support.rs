//! Ports, frames and child processes for the tests.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use enoline_dataplane::dpdk::{Device, Eal, EalConfig, Error, Mbuf, Port, PortConfig, Queue};
use enoline_protocol::link::{Buffer, Link};
use tempfile::TempDir;

const CHILD_ARGUMENT: &str = "ENOLINE_TEST_CHILD";

/// A socket's path in a directory of its own.
pub struct Socket {
    _directory: TempDir,
    pub path: PathBuf,
}

/// A child process that is killed when dropped.
pub struct Peer(pub Child);

impl Socket {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self {
            path: directory.path().join("link"),
            _directory: directory,
        }
    }
}

impl Peer {
    pub fn start(argument: &Path) -> Self {
        let mut command = this_test_again(&[], argument.to_str().unwrap());
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn eal() -> Eal {
    let mut config = EalConfig::default();
    config.arguments = "-m 768".into();
    Eal::start(&config).unwrap()
}

pub fn small() -> PortConfig {
    let mut config = PortConfig::default();
    config.buffers = Some(4096);
    config
}

pub fn open(device: Device) -> Result<Queue, Error> {
    Port::open(&eal(), &device, &small()).map(Port::into_queue)
}

pub fn vhost(path: &Path) -> Result<Queue, Error> {
    open(Device::Vhost(path.into()))
}

pub fn virtio_user(path: &Path) -> Result<Queue, Error> {
    open(Device::VirtioUser(path.into()))
}

/// The vhost and virtio-user ends of a link that is up.
pub fn link(socket: &Socket) -> (Queue, Queue) {
    let ends = (vhost(&socket.path), virtio_user(&socket.path));
    let (server, client) = (ends.0.unwrap(), ends.1.unwrap());
    wait_until(|| server.port().is_up() && client.port().is_up());
    (server, client)
}

pub fn filled(queue: &mut Queue, bytes: &[u8]) -> Mbuf {
    let mut frame = queue.allocate().unwrap();
    frame.append(bytes.len()).copy_from_slice(bytes);
    frame
}

pub fn send(queue: &mut Queue, bytes: &[u8]) {
    let frame = filled(queue, bytes);
    queue.transmit(frame.freeze());
    queue.flush();
}

/// Flushes `from` until `to` has received `count` frames.
pub fn deliver(from: &mut Queue, to: &mut Queue, count: usize) -> Vec<Mbuf> {
    let mut frames = Vec::new();
    wait_until(|| {
        from.flush();
        frames.extend(to.receive());
        frames.len() >= count
    });
    frames
}

/// A broadcast frame of an experimental type, whose payload depends on `number`.
pub fn numbered(number: usize, len: usize) -> Vec<u8> {
    let mut frame: Vec<u8> = (0..len).map(|index| (index + number) as u8).collect();
    frame[..14].copy_from_slice(&[255, 255, 255, 255, 255, 255, 2, 0, 0, 0, 0, 9, 0x88, 0xb5]);
    frame[14..18].copy_from_slice(&(number as u32).to_be_bytes());
    frame
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain");
        thread::sleep(Duration::from_micros(200));
    }
}

/// The argument that [`this_test_again`] passed, if this process is such a child.
pub fn child_argument() -> Option<String> {
    env::var(CHILD_ARGUMENT).ok()
}

/// A command that runs the current test in a new process, behind `wrapper`.
pub fn this_test_again(wrapper: &[&str], argument: &str) -> Command {
    let mut command = Command::new("env");
    command.args(wrapper).arg(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
    command.env(CHILD_ARGUMENT, argument);
    command
}

#[track_caller]
pub fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    let status = output.status;
    assert!(status.success(), "{command:?}: {status}: {stderr}");
    output
}

/// Runs `test` in a network namespace of its own, which holds the veth pair `a` and `b`.
pub fn in_namespace(wrapper: &[&str], test: impl FnOnce()) {
    if child_argument().is_some() {
        return test();
    }
    let script =
        "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
        ip link add name a address 02:00:00:00:00:0a mtu 1400 type veth peer name b mtu 1400
        ip link set dev a up
        ip link set dev b up
        exec \"$@\"";
    let flags = match rustix::process::geteuid().is_root() {
        true => "-n",
        false => "-rn",
    };
    let wrapper = [&["unshare", flags, "sh", "-ec", script, "sh"], wrapper].concat();
    succeed(&mut this_test_again(&wrapper, ""));
}

pub fn ip(arguments: &str) {
    succeed(Command::new("ip").args(arguments.split(' ')));
}

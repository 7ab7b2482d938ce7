//! Whole engines that echo, and others that check the echo.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use enoline_dataplane::{Config, Engine, allowed_cpus, dpdk::Device, run};
use enoline_protocol::stack::{Error, Event, Options, Socket};

pub type Counters = BTreeMap<String, u64>;

pub const ECHO: u16 = 7;
const PATIENCE: Duration = Duration::from_secs(120);
const AT_ONCE: usize = 32;

/// An engine that echoes on [`ECHO`], and can make calls of its own.
pub struct Host<'a> {
    pub engine: &'a mut Engine,
    calls: HashMap<Socket, Call>,
    /// How many of its calls were resumed.
    pub resumed: usize,
    deadline: Instant,
}

struct Call {
    message: Vec<u8>,
    sent: usize,
    echo: Vec<u8>,
}

/// Raises its flag when dropped, so that a failing test lets its other threads go.
pub struct Done<'a>(pub &'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl<'a> Host<'a> {
    pub fn new(engine: &'a mut Engine) -> Self {
        engine.listen(ECHO, &Options::new()).unwrap();
        Self {
            engine,
            calls: HashMap::new(),
            resumed: 0,
            deadline: Instant::now() + PATIENCE,
        }
    }

    /// Makes `count` connections that each carry a different message of at least `len` bytes.
    pub fn call(&mut self, peer: SocketAddr, count: usize, len: usize) {
        for number in 0..count {
            self.serve_until(|host| host.calls.len() < AT_ONCE);
            let socket = self.engine.connect(peer, &Options::new()).unwrap();
            let message = message(number, len + number % 2000);
            self.calls.insert(
                socket,
                Call {
                    message,
                    sent: 0,
                    echo: Vec::new(),
                },
            );
        }
        self.serve_until(|host| host.calls.is_empty());
    }

    /// Knocks on a closed port of `peer` until it answers.
    pub fn reach(&mut self, mut peer: SocketAddr) {
        peer.set_port(1);
        loop {
            assert!(Instant::now() < self.deadline, "{peer} never answered");
            let socket = self.engine.connect(peer, &Options::new()).unwrap();
            while self.engine.outcome(socket) == Err(Error::WouldBlock) {
                self.engine.wait();
            }
            let outcome = self.engine.outcome(socket);
            self.engine.close(socket);
            if outcome == Err(Error::Refused) {
                return;
            }
        }
    }

    pub fn serve_until(&mut self, mut is_over: impl FnMut(&mut Self) -> bool) {
        while !is_over(self) {
            assert!(
                Instant::now() < self.deadline,
                "{:?}",
                nonzero(self.engine.counters())
            );
            self.engine.wait();
            // The tests run more engines than the machine has CPUs.
            thread::yield_now();
            while let Some(event) = self.engine.next_event() {
                match event {
                    Event::Acceptable(listener) => while self.engine.accept(listener).is_some() {},
                    Event::Connected(socket)
                    | Event::Readable(socket)
                    | Event::Writable(socket)
                    | Event::Closed(socket) => self.advance(socket),
                    _ => {}
                }
            }
        }
    }

    fn advance(&mut self, socket: Socket) {
        let engine = &mut *self.engine;
        let Some(call) = self.calls.get_mut(&socket) else {
            return echo(engine, socket);
        };
        if call.sent < call.message.len() {
            call.sent += ready(engine.write(socket, &call.message[call.sent..])).unwrap_or(0);
            if call.sent == call.message.len() {
                engine.shutdown(socket).unwrap();
            }
        }
        while let Some(len) =
            ready(engine.read_with(socket, usize::MAX, |run| call.echo.extend(run)))
        {
            if len == 0 {
                assert!(call.echo == call.message);
                self.resumed += usize::from(engine.session(socket).is_ok_and(|s| s.resumed));
                self.calls.remove(&socket);
                return engine.close(socket);
            }
        }
    }
}

fn echo(engine: &mut Engine, socket: Socket) {
    loop {
        let echoed = match engine.peek(socket).map(<[u8]>::to_vec) {
            Ok(bytes) if bytes.is_empty() => return engine.close(socket),
            bytes => bytes.and_then(|bytes| engine.write(socket, &bytes)),
        };
        match echoed.and_then(|len| engine.read_with(socket, len, |_| {})) {
            Ok(_) => {}
            Err(Error::WouldBlock) => return,
            Err(_) => return engine.abort(socket),
        }
    }
}

#[track_caller]
fn ready(outcome: Result<usize, Error>) -> Option<usize> {
    (outcome != Err(Error::WouldBlock)).then(|| outcome.unwrap())
}

pub fn message(number: usize, len: usize) -> Vec<u8> {
    (0..len)
        .map(|index| (index + index / 251 + number) as u8)
        .collect()
}

pub fn nonzero(mut counters: Counters) -> Counters {
    counters.retain(|_, count| *count > 0);
    counters
}

/// Settings for host `number` of 10.0.0.0/24 and fd00::/64.
pub fn host(device: &str, number: u8, engines: usize) -> Config {
    let device: Device = device.parse().unwrap();
    let mut config = Config::new(device, format!("10.0.0.{number}/24").parse().unwrap());
    config
        .addresses
        .push(format!("fd00::{number}/64").parse().unwrap());
    let cpus = allowed_cpus().unwrap();
    assert!(cpus.len() >= engines, "this test needs {engines} CPUs");
    if engines > 1 {
        config.cores = cpus[..engines].to_vec();
    }
    config.buffers = Some(8192);
    config
}

pub fn echo_at(config: &Config, family: usize) -> SocketAddr {
    SocketAddr::new(config.addresses[family].addr(), ECHO)
}

/// Runs `work` while `server` echoes, and returns the server's counters too.
pub fn while_serving<T>(server: &Config, work: impl FnOnce() -> T) -> (Vec<Counters>, T) {
    let (listening, done) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let serving = scope.spawn(|| {
            run(server, |engine| {
                let mut host = Host::new(engine);
                listening.store(true, SeqCst);
                host.serve_until(|_| done.load(SeqCst));
                engine.counters()
            })
            .unwrap()
        });
        let finished = Done(&done);
        crate::support::wait_until(|| listening.load(SeqCst) || serving.is_finished());
        let outcome = listening.load(SeqCst).then(work);
        drop(finished);
        (serving.join().unwrap(), outcome.unwrap())
    })
}

/// Has each of the client's engines echo bulk data in both families, and returns both ends' counters.
pub fn converse(server: &Config, client: &Config) -> (Vec<Counters>, Vec<Counters>) {
    let calls = |engine: &mut Engine| {
        let mut host = Host::new(engine);
        host.serve_until(|host| host.engine.link_is_up());
        (0..2).for_each(|family| host.call(echo_at(server, family), 8, 200_000));
        engine.counters()
    };
    while_serving(server, || run(client, calls).unwrap())
}

pub fn total(engines: &[Counters], name: &str) -> u64 {
    engines.iter().map(|counters| counters[name]).sum()
}

//! The clients, which check every byte that comes back, and the echo servers behind the proxy.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use rustix::net::sockopt::set_socket_linger;

use super::settings::{BACKENDS, ECHO, PROXY, Tunnel, server_at};
use crate::{Cluster, Family, stream};

const CLIENTS_OF_A_KIND: u64 = 8;
/// A client's rest between its exchanges, which keeps the load well under one core.
const REST: Duration = Duration::from_millis(200);
/// An exchange has up to 2ⁿ bytes, for an n up to this.
const MAX_SIZE_BITS: u32 = 18;
/// How long after an outage the router or a client may still think the server unreachable.
const AFTERMATH: Duration = Duration::from_secs(3);

/// What a client does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Connects with a key exchange, makes one exchange and closes.
    Fresh,
    /// The same by resuming.
    Resumed,
    /// The same through the proxy.
    Proxied,
    /// The same from Linux, unencrypted.
    Plain,
    /// Resets a connection of any of those kinds with half of its echo unread.
    Aborted,
    /// Keeps one connection for the whole soak.
    Lasting,
}

impl Kind {
    pub const ALL: [Self; 6] = [
        Self::Fresh,
        Self::Resumed,
        Self::Proxied,
        Self::Plain,
        Self::Aborted,
        Self::Lasting,
    ];
}

/// The exchanges that have been completed, by [`Kind`].
pub type Work = [u64; Kind::ALL.len()];

/// The clients' shared state.
pub struct Load<'a> {
    cluster: &'a Cluster,
    seed: u64,
    work: [AtomicU64; Kind::ALL.len()],
    bytes: AtomicU64,
    /// Odd during an outage.
    weather: AtomicU64,
    /// Connections that never opened because of one.
    turned_away: AtomicU64,
    stopping: AtomicBool,
    failure: OnceLock<String>,
}

impl<'a> Load<'a> {
    /// Starts the backends, which last as long as the process.
    pub fn new(cluster: &'a Cluster, seed: u64) -> Result<Self> {
        for port in BACKENDS {
            let bind = || Ok(TcpListener::bind(("127.0.0.1", port))?);
            let listener = cluster.instances[0].enter(bind)?;
            thread::spawn(move || listener.incoming().flatten().for_each(echo));
        }
        Ok(Self {
            cluster,
            seed,
            work: Default::default(),
            bytes: 0.into(),
            weather: 0.into(),
            turned_away: 0.into(),
            stopping: false.into(),
            failure: OnceLock::new(),
        })
    }

    /// Runs the clients for as long as `meanwhile` takes, and then lets them finish.
    pub fn during<T>(&self, meanwhile: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = thread::scope(|scope| {
            let kinds = Kind::ALL.repeat(CLIENTS_OF_A_KIND as usize);
            for (number, kind) in (0..).zip(kinds) {
                scope.spawn(move || {
                    if let Err(error) = self.client(kind, number) {
                        let _ = self.failure.set(format!("a {kind:?} client: {error:#}"));
                    }
                });
            }
            let outcome = meanwhile();
            self.stopping.store(true, SeqCst);
            outcome
        });
        self.check().and(outcome)
    }

    /// Runs `outage`, during and just after which a new connection may fail. No open one may.
    pub fn expect_outage(&self, outage: impl FnOnce() -> Result<()>) -> Result<()> {
        self.weather.fetch_add(1, SeqCst);
        let outcome = outage();
        thread::sleep(AFTERMATH);
        self.weather.fetch_add(1, SeqCst);
        outcome
    }

    /// Fails if a client has.
    pub fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| bail!("{cause}"))
    }

    pub fn work(&self) -> Work {
        self.work.each_ref().map(|count| count.load(SeqCst))
    }

    pub fn summary(&self) -> String {
        let connections: u64 = self.work()[..Kind::Lasting as usize].iter().sum();
        let (bytes, turned_away) = (self.bytes.load(SeqCst), self.turned_away.load(SeqCst));
        format!(
            "{bytes} bytes came back unchanged on {connections} connections; \
             {turned_away} more could not open during a flap"
        )
    }

    fn client(&self, kind: Kind, number: u64) -> Result<()> {
        let random = &mut StdRng::seed_from_u64(self.seed << 16 | number);
        while !self.stopping.load(SeqCst) {
            let to = destination(kind, random);
            if let Some(connection) = self.open(to, random)? {
                let used = self.exercise(kind, &connection, random);
                used.with_context(|| format!("{connection:?}"))?;
            }
            thread::sleep(REST);
        }
        Ok(())
    }

    /// A connection counts as open once a byte has come back, since a tunnel accepts at once.
    fn open(&self, to: SocketAddr, random: &mut StdRng) -> Result<Option<TcpStream>> {
        let (weather, sent, mut back) = (self.weather.load(SeqCst), [random.random()], [0]);
        let opened = stream::connect(&self.cluster.client, to, "cubic").and_then(|mut stream| {
            stream.set_nodelay(true)?;
            stream.write_all(&sent)?;
            stream.read_exact(&mut back)?;
            Ok(stream)
        });
        if opened.is_err() && (weather % 2 == 1 || weather != self.weather.load(SeqCst)) {
            self.turned_away.fetch_add(1, SeqCst);
            return Ok(None);
        }
        let stream = opened.with_context(|| format!("cannot open a connection to {to}"))?;
        ensure!(back == sent, "the first byte from {to} is corrupt");
        Ok(Some(stream))
    }

    fn exercise(&self, kind: Kind, mut connection: &TcpStream, random: &mut StdRng) -> Result<()> {
        let done = || self.work[kind as usize].fetch_add(1, SeqCst);
        self.exchange(connection, random, kind == Kind::Aborted)?;
        while kind == Kind::Lasting && !self.stopping.load(SeqCst) {
            done();
            thread::sleep(REST);
            self.exchange(connection, random, false)?;
        }
        if kind == Kind::Aborted {
            set_socket_linger(connection, Some(Duration::ZERO))?;
        } else {
            connection.shutdown(Shutdown::Write)?;
            let extra = connection.read_to_end(&mut Vec::new());
            let extra = extra.context("the stream did not end cleanly")?;
            ensure!(extra == 0, "{extra} bytes came back that were never sent");
        }
        done();
        Ok(())
    }

    /// No two exchanges have the same bytes, so those of another connection would not pass.
    fn exchange(&self, mut connection: &TcpStream, random: &mut StdRng, half: bool) -> Result<()> {
        let most = 1 << random.random_range(1..=MAX_SIZE_BITS);
        let mut sent = vec![0; random.random_range(2..=most)];
        random.fill_bytes(&mut sent);
        let mut back = vec![0; if half { sent.len() / 2 } else { sent.len() }];
        let (mut writer, data) = (connection, &sent);
        thread::scope(|scope| {
            // A write that fails makes the read fail.
            scope.spawn(move || drop(writer.write_all(data)));
            connection.read_exact(&mut back)
        })
        .context("the connection broke")?;
        if back != sent[..back.len()] {
            let at = back.iter().zip(&sent).take_while(|(a, b)| a == b).count();
            bail!("byte {at} of {} is corrupt", sent.len());
        }
        self.bytes.fetch_add(back.len() as u64, SeqCst);
        Ok(())
    }
}

fn destination(kind: Kind, random: &mut StdRng) -> SocketAddr {
    let family = Family::BOTH[random.random_range(0..2)];
    match kind {
        Kind::Fresh => Tunnel::Fresh.door(family),
        Kind::Resumed => Tunnel::Resumed.door(family),
        Kind::Proxied => Tunnel::Proxied.door(family),
        Kind::Plain => server_at(family, [ECHO, PROXY][random.random_range(0..2)]),
        Kind::Aborted | Kind::Lasting => destination(
            Kind::ALL[random.random_range(..Kind::Aborted as usize)],
            random,
        ),
    }
}

/// The client at the far end notices whatever goes wrong here.
fn echo(connection: TcpStream) {
    let _ = connection.set_nodelay(true);
    thread::spawn(move || io::copy(&mut &connection, &mut &connection));
}

//! Applications that follow a script and check every byte. They act only on events and their own
//! timers, so a lost wake-up shows as a stall.

mod end;

use enoline_protocol::stack::{Error, Event, Listener, Options, Session, Socket};
use enoline_protocol::time::{Instant, Span};

use self::end::End;
use crate::{Family, HostId, Network};

/// The port of the first transfer. Each has its own, which survives any address translation.
const FIRST_PORT: u16 = 100;
/// How long no application may make progress before the run counts as stalled.
const STALL: Span = Span::from_secs(200);
/// How long a client waits after its engine refused a connection for want of memory.
const RETRY: Span = Span::from_millis(100);

/// One connection's plan.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The end that connects.
    pub client: Script,
    /// The end that listens.
    pub server: Script,
    /// The IP version.
    pub family: Family,
    /// How long after it is added the client connects.
    pub after: Span,
}

impl Transfer {
    /// The client sends `bytes` as fast as it can, over IPv4.
    pub fn upload(client: HostId, server: HostId, bytes: u64, options: Options) -> Self {
        Self {
            client: Script::new(client, bytes, options.clone()),
            server: Script::new(server, 0, options),
            family: Family::V4,
            after: Span::ZERO,
        }
    }
}

/// What one end does.
#[derive(Clone, Debug)]
pub struct Script {
    /// Where it runs. Clients take turns among the engines, and a server listens on all.
    pub host: HostId,
    /// Its socket's options.
    pub options: Options,
    /// How much it writes.
    pub bytes: u64,
    /// The most in one write. Each has a random size.
    pub write_size: usize,
    /// The longest pause after a write.
    pub write_pause: Span,
    /// The most in one read.
    pub read_size: usize,
    /// The longest pause after a read.
    pub read_pause: Span,
    /// How long it waits before its first read.
    pub first_read_after: Span,
    /// How it ends.
    pub ending: Ending,
}

impl Script {
    /// Writes `bytes` and reads without pause, and ends with a half-close.
    pub fn new(host: HostId, bytes: u64, options: Options) -> Self {
        Self {
            host,
            options,
            bytes,
            write_size: 1 << 20,
            write_pause: Span::ZERO,
            read_size: 1 << 20,
            read_pause: Span::ZERO,
            first_read_after: Span::ZERO,
            ending: Ending::HalfClose,
        }
    }
}

/// What an end does once it has written everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It shuts its stream down, and closes when the connection is over and all is read.
    HalfClose,
    /// It closes when it has read as much as the peer means to write.
    Close,
    /// It resets the connection.
    Abort,
}

/// What has happened to one end.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Its engine and socket, once it has them.
    pub socket: Option<(usize, Socket)>,
    /// Its session or the reason for none, once it is established.
    pub session: Option<Result<Session, Error>>,
    /// Bytes written.
    pub written: u64,
    /// Bytes read, all of them correct.
    pub read: u64,
    /// When it last read some.
    pub read_at: Instant,
    /// Whether it has read the end of the stream.
    pub saw_end: bool,
    /// Why its connection failed.
    pub error: Option<Error>,
    /// Whether it has given up its socket.
    pub closed: bool,
}

/// The applications of a network. They take all events of the hosts that they run on.
#[derive(Default)]
pub struct Traffic {
    connections: Vec<Connection>,
    hosts: Vec<HostId>,
}

struct Connection {
    /// The client, then the server.
    ends: [End; 2],
    family: Family,
    connect_at: Instant,
}

impl Traffic {
    /// Adds a transfer, and gives its index.
    pub fn add(&mut self, network: &mut Network, transfer: Transfer) -> usize {
        let (index, client, server) = (self.connections.len(), transfer.client, transfer.server);
        for engine in network.engines(server.host) {
            let listener = engine.listen(FIRST_PORT + index as u16, &server.options);
            listener.expect("a free port and valid options");
        }
        self.hosts.extend([client.host, server.host]);
        self.hosts.sort_unstable();
        self.hosts.dedup();
        let (key, up, down) = (2 * index as u64, client.bytes, server.bytes);
        self.connections.push(Connection {
            ends: [End::new(client, key, down), End::new(server, key + 1, up)],
            family: transfer.family,
            connect_at: network.now() + transfer.after,
        });
        index
    }

    /// The reports of a transfer's client and server.
    pub fn reports(&self, index: usize) -> [&Report; 2] {
        (self.connections[index].ends.each_ref()).map(|end| &end.report)
    }

    /// Whether every socket has been closed.
    pub fn is_done(&self) -> bool {
        self.connections.iter().all(|connection| {
            let [client, server] = connection.ends.each_ref().map(|end| &end.report);
            let abandoned = client.error.is_some() || connection.ends[0].aborts();
            client.closed && (server.closed || (server.socket.is_none() && abandoned))
        })
    }

    /// Runs until every socket has been closed. A wrong byte, an early end of stream or a stall
    /// is an error; a connection that fails only says so in its [`Report`].
    pub fn finish(&mut self, network: &mut Network) -> Result<(), String> {
        loop {
            let before = self.progress();
            self.run_for(network, STALL)?;
            if self.is_done() {
                return Ok(());
            } else if self.progress() == before {
                return Err(format!("stalled{}", self.describe(network)));
            }
        }
    }

    /// Runs for `span`, or until every socket has been closed.
    pub fn run_for(&mut self, network: &mut Network, span: Span) -> Result<(), String> {
        let end = network.now() + span;
        loop {
            let wake_at = self.turn(network)?;
            if network.now() >= end || self.is_done() {
                return Ok(());
            }
            network.step(wake_at.min(end));
        }
    }

    /// Lets each application act, and says when one next wants to without an event.
    fn turn(&mut self, network: &mut Network) -> Result<Instant, String> {
        for host in self.hosts.clone() {
            for engine in 0..network.engines(host).len() {
                while let Some(event) = network.engines(host)[engine].next_event() {
                    self.on_event(network, host, engine, event)?;
                }
            }
        }
        let mut wake_at = Instant::NEVER;
        for (index, connection) in self.connections.iter_mut().enumerate() {
            if network.now() >= connection.connect_at {
                connection.connect(network, index);
            }
            wake_at = wake_at.min(connection.connect_at);
            for end in &mut connection.ends {
                let acted = end.act(network);
                wake_at = wake_at.min(acted.map_err(|fault| format!("transfer {index}: {fault}"))?);
            }
        }
        Ok(wake_at)
    }

    fn on_event(
        &mut self,
        network: &mut Network,
        host: HostId,
        engine: usize,
        event: Event,
    ) -> Result<(), String> {
        let socket = match event {
            Event::Acceptable(listener) => return self.accept(network, host, engine, listener),
            Event::Connected(s) | Event::Readable(s) | Event::Writable(s) | Event::Closed(s) => s,
            _ => return Ok(()),
        };
        let mut ends = self.connections.iter_mut().flat_map(|c| &mut c.ends);
        let end = ends.find(|end| end.owns(host, engine, socket));
        let end = end.ok_or_else(|| format!("{event:?} is for no open socket"))?;
        end.on_event(network, event);
        Ok(())
    }

    fn accept(
        &mut self,
        network: &mut Network,
        host: HostId,
        engine: usize,
        listener: Listener,
    ) -> Result<(), String> {
        let index = usize::from(listener.port() - FIRST_PORT);
        while let Some(socket) = network.engines(host)[engine].accept(listener) {
            let end = &mut self.connections[index].ends[1];
            if end.report.socket.replace((engine, socket)).is_some() {
                return Err(format!("transfer {index} was accepted twice"));
            }
            end.on_event(network, Event::Connected(socket));
        }
        Ok(())
    }

    fn progress(&self) -> u64 {
        let ends = self.connections.iter().flat_map(|c| &c.ends);
        ends.map(|end| end.report.read + end.report.written + u64::from(end.report.closed))
            .sum()
    }

    fn describe(&self, network: &mut Network) -> String {
        let ends = self.connections.iter().flat_map(|c| &c.ends);
        ends.map(|end| format!("\n  {}", end.describe(network)))
            .collect()
    }
}

impl Connection {
    fn connect(&mut self, network: &mut Network, index: usize) {
        let [client, server] = &mut self.ends;
        let peer = (server.script.host).address(self.family, FIRST_PORT + index as u16);
        let engines = network.engines(client.script.host);
        let engine = index % engines.len();
        self.connect_at = Instant::NEVER;
        match engines[engine].connect(peer, &client.script.options) {
            Ok(socket) => client.report.socket = Some((engine, socket)),
            Err(Error::Overloaded) => self.connect_at = network.now() + RETRY,
            Err(error) => (client.report.error, client.report.closed) = (Some(error), true),
        }
    }
}

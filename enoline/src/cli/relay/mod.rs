//! What `proxy` and `tunnel` share: joining each accepted connection to one that is opened for it.
//!
//! Either end may be on our stack or in the kernel. An engine's own thread serves both kinds.

mod backends;
mod connection;
mod end;
mod flags;
mod flow;
mod header;
mod kernel;
mod log;
mod names;
mod opening;
mod reactor;
mod socks;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use enoline::{Config, IpNet, Options};

pub use backends::{Address, Balance, Pool, PoolSettings};
pub use flags::RelayFlags;
pub use header::Version;
pub use kernel::listen;
pub use log::AccessLog;

use super::console::note;
use super::{launch, signals};
use names::Resolver;
use reactor::Reactor;

/// How long a peer may be silent before it is probed, so that dead ones do not pile up.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// A listener and what is done with its connections. Engines share it, and each connection keeps
/// the one that it began with.
pub struct Service {
    /// What it does, for the line that announces it.
    pub title: String,
    /// Where connections come in.
    pub entrance: Entrance,
    /// Where they go.
    pub route: Route,
    /// For the connections that are on our stack, incoming or outgoing.
    pub options: Options,
    /// What a backend is told before the client's first byte.
    pub header: Option<Version>,
    /// Timeouts and the most connections.
    pub limits: Limits,
    /// The connections that count against that limit.
    pub open: Arc<Gauge>,
    /// Where each connection is recorded when it ends.
    pub log: Option<Arc<AccessLog>>,
}

/// Where connections come in.
pub enum Entrance {
    /// A port of our stack.
    Port(u16),
    /// A kernel socket from [`listen`].
    Kernel(TcpListener),
}

/// How a connection's destination is chosen. All but a pool lead out through our stack.
#[derive(Clone)]
pub enum Route {
    /// One of these backends.
    Pool(Arc<Pool>),
    /// Always this peer.
    Fixed(SocketAddr),
    /// The one that the client names in SOCKS5.
    Socks5,
    /// The one that the client had before nftables redirected it.
    Original {
        /// Our stack's addresses. A connection from one of them has come round in a loop.
        own: Vec<IpNet>,
    },
}

/// What a service's connections are held to.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For each attempt to connect, each look-up of a name, and a SOCKS5 request.
    pub connect_timeout: Duration,
    /// For a connection that moves no byte either way; zero for none.
    pub idle_timeout: Duration,
    /// The most that are open at once, over all engines.
    pub connections: usize,
}

/// A count of open connections that engines share.
#[derive(Debug, Default)]
pub struct Gauge(AtomicUsize);

impl Gauge {
    /// Counts one more, unless there are `limit` already.
    fn admit(&self, limit: usize) -> bool {
        let more = |open| (open < limit).then_some(open + 1);
        self.0.fetch_update(Relaxed, Relaxed, more).is_ok()
    }

    fn release(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// Runs the services on every engine until a signal comes, which is their normal end.
pub fn run(configs: &[Config], services: Vec<Service>) -> anyhow::Result<()> {
    kernel::raise_file_limit();
    let services: Vec<_> = services.into_iter().map(Arc::new).collect();
    let takes_names = services.iter().any(|s| matches!(s.route, Route::Socks5));
    let resolver = takes_names.then(Resolver::start).transpose();
    let resolver = resolver.context("cannot start the threads that look names up")?;
    let engines: usize = configs.iter().map(|c| c.cores.len().max(1)).sum();
    let (listening, has_checker) = (AtomicUsize::new(0), AtomicBool::new(false));

    let outcome = launch::on_each_port(configs, |engine| {
        launch::announce(&configs[engine.port_number()], engine);
        let checks_health = !has_checker.swap(true, Relaxed);
        let reactor = Reactor::new(engine, &services, resolver.clone(), checks_health)?;
        if listening.fetch_add(1, Relaxed) + 1 == engines {
            services.iter().for_each(|service| announce(service));
        }
        reactor.run();
        Ok(())
    });
    for log in services.iter().filter_map(|service| service.log.as_ref()) {
        log.flush();
    }
    match signals::received() {
        Some(_) => Ok(()),
        None => outcome.map(drop),
    }
}

fn announce(service: &Service) {
    let place = match &service.entrance {
        Entrance::Port(port) => format!("port {port}"),
        Entrance::Kernel(socket) => (socket.local_addr()).map_or(String::new(), |a| a.to_string()),
    };
    note!("listening on {place}: {}", service.title);
}

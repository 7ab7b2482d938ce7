//! `enoline proxy`: accepts on the port, and passes each connection to a backend.

use std::time::Duration;

use super::flags::values::{self, Parsed};
use super::flags::{ConnectionFlags, PortFlags};
use super::relay::{
    self, Address, Balance, Entrance, Pool, PoolSettings, RelayFlags, Route, Service, Version,
};

/// The arguments of `enoline proxy`.
#[derive(clap::Args)]
pub struct Args {
    /// The TCP port to listen on
    #[arg(long, value_name = "PORT", value_parser = values::port)]
    listen: u16,
    /// A backend: IP:PORT or NAME:PORT through the kernel, unix:PATH, or dpdk:IP:PORT through our
    /// own port (repeats)
    #[arg(long, value_name = "BACKEND", required = true)]
    to: Vec<Address>,
    /// How to choose a backend: round-robin, least-connections or source-hash
    #[arg(long, value_name = "METHOD", default_value = "round-robin", value_parser = balance)]
    balance: Balance,
    /// How many other backends to try when one cannot be connected to
    #[arg(long, value_name = "COUNT", default_value_t = 3)]
    retries: u8,
    /// How often to check that each backend accepts connections; 0 for never
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = values::duration)]
    health_interval: Duration,
    /// The most connections to each backend, over all cores [default: no limit]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    max_backend_connections: Option<u32>,
    /// Tell backends the client's address, and in v2 the session ID and cipher: v1 or v2
    #[arg(long, value_name = "VERSION", value_parser = version)]
    proxy_protocol: Option<Version>,
    #[command(flatten)]
    relay: RelayFlags,
    #[command(flatten)]
    port: PortFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

/// Relays on every core until a signal comes.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let configs = args.port.configs()?;
    let pool = Pool::start(PoolSettings {
        addresses: args.to.clone(),
        balance: args.balance,
        retries: args.retries,
        check_interval: args.health_interval,
        connections: args.max_backend_connections.unwrap_or(u32::MAX) as usize,
    })?;
    let service = Service {
        title: format!(
            "proxy, {}, encryption {}",
            args.balance, args.connection.encryption
        ),
        entrance: Entrance::Port(args.listen),
        route: Route::Pool(pool),
        options: args.connection.options(relay::KEEP_ALIVE),
        header: args.proxy_protocol,
        limits: args.relay.limits(),
        open: Default::default(),
        log: args.relay.log()?,
    };
    relay::run(&configs, vec![service])
}

fn balance(text: &str) -> Parsed<Balance> {
    (text.parse()).map_err(|_| "use round-robin, least-connections or source-hash")
}

fn version(text: &str) -> Parsed<Version> {
    text.parse().map_err(|_| "use v1 or v2")
}

//! `enoline proxy`: accepts on the port, and passes each connection to a backend.

use std::time::Duration;

use super::flags::values::{self, Parsed};
use super::flags::{ConnectionFlags, PortFlags};
use super::relay::{Address, Balance, PoolSettings, RelayFlags, Version};
use super::serving;
use super::settings::{Duty, ProcessFlags, Settings};

/// The arguments of `enoline proxy`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    proxy: ProxyFlags,
    #[command(flatten)]
    port: PortFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

/// A proxy, which is a `[[proxy]]` in a file.
#[derive(Clone, clap::Args)]
pub struct ProxyFlags {
    /// The TCP port to listen on
    #[arg(long, value_name = "PORT", value_parser = values::port)]
    pub listen: u16,
    /// A backend: IP:PORT or NAME:PORT through the kernel, unix:PATH, or dpdk:IP:PORT through our
    /// own port (repeats)
    #[arg(long, value_name = "BACKEND", required = true)]
    to: Vec<Address>,
    /// How to choose a backend: round-robin, least-connections or source-hash
    #[arg(long, value_name = "METHOD", default_value = "round-robin", value_parser = balance)]
    pub balance: Balance,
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
    pub proxy_protocol: Option<Version>,
    #[command(flatten)]
    pub relay: RelayFlags,
    #[command(flatten)]
    pub connection: ConnectionFlags,
}

/// Relays on every core until a signal comes.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let (ports, duty) = (args.port.configs()?, Duty::Proxy(args.proxy.clone()));
    serving::run(Settings::of_command(&args.process, ports, duty)?, None)
}

impl ProxyFlags {
    /// Its backends.
    pub fn pool(&self) -> PoolSettings {
        PoolSettings {
            addresses: self.to.clone(),
            balance: self.balance,
            retries: self.retries,
            check_interval: self.health_interval,
            connections: self.max_backend_connections.unwrap_or(u32::MAX) as usize,
        }
    }
}

fn balance(text: &str) -> Parsed<Balance> {
    (text.parse()).map_err(|_| "use round-robin, least-connections or source-hash")
}

fn version(text: &str) -> Parsed<Version> {
    text.parse().map_err(|_| "use v1 or v2")
}

//! The flags of a command that owns a port.

use std::net::IpAddr;
use std::time::Duration;

use enoline::{Config, Device, IpNet};

use super::values::{self, Cores, Route};

/// The device, its addresses and its engines.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Port")]
pub struct PortFlags {
    /// The device, such as af_packet:IFACE, vhost:SOCKET or virtio-user:SOCKET
    #[arg(long, value_name = "SPEC")]
    pub device: Device,
    /// An IPv4 or IPv6 address of ours, with its prefix length (repeats)
    #[arg(long, value_name = "CIDR", required = true, value_parser = values::address)]
    pub address: Vec<IpNet>,
    /// The default gateway (repeats, once for each IP version)
    #[arg(long, value_name = "IP", value_parser = values::ip)]
    pub gateway: Vec<IpAddr>,
    /// A static route; with no gateway, the prefix is on the link (repeats)
    #[arg(long, value_name = "PREFIX[=GATEWAY]")]
    pub route: Vec<Route>,
    /// A prefix of ours to spread outgoing connections over (repeats)
    #[arg(long, value_name = "CIDR", value_parser = values::prefix)]
    pub source: Vec<IpNet>,
    /// How the engines run.
    #[command(flatten)]
    pub engine: EngineFlags,
}

impl PortFlags {
    /// The settings that these flags give.
    pub fn config(&self) -> Config {
        let mut config = Config::new(self.device.clone(), self.address[0]);
        config.addresses = self.address.clone();
        config.gateways = self.gateway.clone();
        config.routes = self.route.iter().map(|r| (r.prefix, r.gateway)).collect();
        config.sources = self.source.clone();
        self.engine.apply(&mut config);
        config
    }
}

/// How engines run, whatever their device.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Engine")]
pub struct EngineFlags {
    /// The CPUs to run engines on, such as 2-5,7 [default: one that is free]
    #[arg(long, value_name = "LIST")]
    pub cores: Option<Cores>,
    /// A CPU for the control thread, which makes keys
    #[arg(long, value_name = "CPU", value_parser = values::cpu)]
    pub control_core: Option<usize>,
    /// Keep polling when idle, instead of taking short sleeps
    #[arg(long)]
    pub spin: bool,
    /// How long an ephemeral key may be reused while the pool of keys is empty; 0 for never
    /// [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub key_reuse: Option<Duration>,
    /// More arguments for DPDK's EAL, quoted as in a shell
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    pub eal: Option<String>,
    /// Show DPDK's messages, and the counters at exit
    #[arg(long, short)]
    pub verbose: bool,
}

impl EngineFlags {
    /// Puts these flags into `config`.
    pub fn apply(&self, config: &mut Config) {
        config.cores = self.cores.clone().map_or(Vec::new(), |cores| cores.0);
        config.control_core = self.control_core;
        config.spin = self.spin;
        config.key_reuse = self.key_reuse.unwrap_or(config.key_reuse);
        config.eal = self.eal.clone().unwrap_or_default();
        config.verbose = self.verbose;
    }
}

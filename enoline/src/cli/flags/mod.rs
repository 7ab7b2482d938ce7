//! The flags that several subcommands share.

mod connection;
mod firewall;
mod port;
pub mod values;

pub use connection::ConnectionFlags;
pub use firewall::FirewallFlags;
pub use port::{EngineFlags, HostFlags, PortFlags};

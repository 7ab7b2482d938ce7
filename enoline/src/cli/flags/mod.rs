//! The flags that several subcommands share.

mod connection;
mod port;
pub mod values;

pub use connection::ConnectionFlags;
pub use port::{EngineFlags, HostFlags, PortFlags};

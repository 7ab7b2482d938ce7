//! A deterministic network simulator that runs the real protocol code.
//!
//! A [`Network`] joins hosts on one virtual clock. A frame that a host sends meets the observers,
//! the [middleboxes](middlebox), and then the [`Path`] to its destination. Call a host's
//! [`stack`](Network::stack) as an application would, or let [`Traffic`] do so and check each byte.
//! The same seed gives the same run.
//!
//! ```
//! use enoline_protocol::stack::Options;
//! use enoline_protocol::time::Span;
//! use enoline_sim::{Network, Path, Traffic, Transfer, middlebox};
//!
//! let path = Path { loss: 0.01, ..Path::with_delay(Span::from_millis(10)) };
//! let (mut network, client, server) = Network::pair(7, path);
//! network.add_middlebox(middlebox::strip_sack());
//!
//! let mut traffic = Traffic::default();
//! traffic.add(&mut network, Transfer::upload(client, server, 100_000, Options::new()));
//! traffic.finish(&mut network)?;
//! let [_, receiver] = traffic.reports(0);
//! assert_eq!((receiver.read, receiver.error), (100_000, None));
//! # Ok::<(), String>(())
//! ```

mod host;
pub mod middlebox;
mod network;
mod path;
pub mod scenario;
mod segment;
mod traffic;
mod wiretap;

pub use host::{Family, HostConfig, HostId, SimStack};
pub use middlebox::Middlebox;
pub use network::Network;
pub use path::{Bottleneck, Path, PathCounters};
pub use segment::Segment;
pub use traffic::{Ending, Report, Script, Traffic, Transfer};
pub use wiretap::Wiretap;

//! Network paths between Enoline and Linux, for tests and comparisons. It needs root.
//!
//! ```text
//! Enoline ──┐
//!           router: loss, marks, queue, rate ── delay line ── Linux peer
//! Linux ────┘
//! ```
//!
//! Each host is a nameless network namespace, so nothing outlasts the process.

mod balancer;
mod bed;
mod cluster;
pub mod compare;
mod delay;
mod namespace;
mod path;
mod process;
pub mod soak;
pub mod stream;

pub use balancer::Balancer;
pub use bed::{Bed, Family, PORT};
pub use cluster::Cluster;
pub use namespace::Namespace;
pub use path::{Bottleneck, Path, Tally};
pub use process::{Enoline, Log};

/// How long anything may stall before it counts as failed.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);

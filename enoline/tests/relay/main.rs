//! `enoline proxy` and `enoline tunnel`, between real programs in network namespaces.

mod backends;
mod bed;
mod servers;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod tunnel;

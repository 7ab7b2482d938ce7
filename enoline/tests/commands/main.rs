//! The `enoline` command, run as its users run it.

mod connect;
mod demo;
mod host;
mod http;
mod linux;
mod start;
#[path = "../support/mod.rs"]
mod support;
mod wire;

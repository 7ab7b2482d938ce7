//! `enoline pktgen`, and the floods and storms of `enoline bench`, end to end.

mod files;
mod noise;
#[path = "../support/mod.rs"]
mod support;
mod testpmd;
mod traffic;

use std::process::Command;

use serde_json::Value;
use support::link::Link;
use support::process::{Outcome, Process, enoline};

/// `enoline pktgen WORDS --json` at the link's virtio-user end, as 10.0.0.2 and fd00::2.
fn near(link: &Link, words: &str) -> Command {
    let mut command = enoline(&format!(
        "pktgen {words} --json --address 10.0.0.2/24 --address fd00::2/64"
    ));
    command.arg(format!("--device=virtio-user:{}", link.socket().display()));
    command
}

/// The same at the vhost end, as 10.0.0.1 and fd00::1, once it has started.
fn far(link: &Link, words: &str) -> Process {
    let mut command = enoline(&format!(
        "pktgen {words} --json --address 10.0.0.1/24 --address fd00::1/64"
    ));
    let mut process =
        Process::spawn(command.arg(format!("--device=vhost:{}", link.socket().display())));
    process.wait_for("pktgen on CPU");
    process
}

#[track_caller]
fn report(outcome: Outcome) -> Value {
    serde_json::from_slice(&outcome.success().stdout).unwrap()
}

//! Measures how many connections resume when ECMP spreads them over several instances.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Parser;
use enoline_testbed::{Cluster, Enoline, Family};

/// Measures the share of connections that resume behind Linux's ECMP. Needs root
#[derive(Parser)]
#[command(bin_name = "scripts/bench-resumptions")]
struct Args {
    #[arg(long, hide = true)]
    program: PathBuf,
    /// The numbers of instances to try
    #[arg(long, value_delimiter = ',', default_value = "1,2,4", value_parser = clap::value_parser!(u8).range(1..=16))]
    instances: Vec<u8>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    println!(
        "| Instances | The router hashes | Connections at a time | Resumed | Of |\n|---|---|---|---|---|"
    );
    for &instances in &args.instances {
        for (with_ports, hash) in [(true, "Addresses and ports"), (false, "Addresses")] {
            let cluster = Cluster::new(instances)?;
            cluster.spread(with_ports)?;
            let serve = |(number, host)| {
                let link = Cluster::instance_flags(number);
                Enoline::listen(
                    &args.program,
                    host,
                    &format!("serve echo --listen 7 {link}"),
                )
            };
            let hosts = (0..).zip(&cluster.instances);
            let _servers = hosts.map(serve).collect::<Result<Vec<_>>>()?;
            for at_once in [1, 64] {
                let (share, total) = resumed_share(&args.program, &cluster, at_once)?;
                println!(
                    "| {instances} | {hash} | {at_once} | {:.0}% | {total} |",
                    100.0 * share
                );
            }
        }
    }
    Ok(())
}

/// The share that resumed, and the number of connections.
fn resumed_share(program: &Path, cluster: &Cluster, at_once: u32) -> Result<(f64, u64)> {
    let (service, link) = (Cluster::service(Family::V4), Cluster::client_flags());
    let load = format!("--connections {at_once} --seconds 4 --json");
    let arguments = format!("bench resumed --target {service}:7 {load} {link}");
    let report = Enoline::json(program, &cluster.client, &arguments)?;
    let share = report["resumed_share"].as_f64();
    let found = share.zip(report["completed"].as_u64());
    found.context("the report lacks resumed_share or completed")
}

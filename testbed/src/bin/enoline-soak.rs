//! Runs `enoline run` for a long time under churn, loss, reloads and link flaps.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, value_parser};
use enoline_testbed::soak;

/// Runs `enoline run` in network namespaces under churn, loss, reloads and link flaps. It fails
/// unless every byte comes back unchanged, work flows throughout, every packet buffer is returned
/// and memory stays flat. Needs root
#[derive(Parser)]
#[command(bin_name = "scripts/soak")]
struct Args {
    /// How long to run
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=10_080))]
    minutes: u64,
    /// The same in seconds, at least 30
    #[arg(long, conflicts_with = "minutes", value_parser = value_parser!(u64).range(soak::MIN_DURATION.as_secs()..=604_800))]
    seconds: Option<u64>,
    /// Chooses the bytes, the sizes and the packets that are lost
    #[arg(long, default_value_t = 1)]
    seed: u32,
    #[arg(long, hide = true)]
    program: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let duration = Duration::from_secs(args.seconds.unwrap_or(60 * args.minutes));
    soak::run(&args.program, duration, args.seed.into())?;
    println!("The soak passed.");
    Ok(())
}

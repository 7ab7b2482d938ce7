//! Runs a range of the simulator's random scenarios.

use std::ops::Range;
use std::process::ExitCode;

use clap::Parser;
use enoline_sim::scenario::{self, Tally};

/// Runs random network scenarios against Enoline's protocol code, and prints each that fails.
#[derive(Parser)]
struct Arguments {
    /// One seed, or A..B for those from A up to but not including B.
    #[arg(long, default_value = "0..1000", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Print each scenario's plan and packets to standard error.
    #[arg(long)]
    trace: bool,
}

fn main() -> ExitCode {
    let Arguments { seeds, trace } = Arguments::parse();
    let (count, mut tally) = (seeds.end - seeds.start, Tally::default());
    let failed = seeds
        .filter_map(|seed| scenario::run(seed, trace, &mut tally).err())
        .inspect(|failure| println!("{failure}"))
        .count();
    println!(
        "{failed} of {count} seeds failed. The others made {} connections ({} encrypted, {} \
         resumed) and moved {} bytes, with {} retransmissions, {} timeouts and {} evictions.",
        tally.connections,
        tally.encrypted,
        tally.resumed,
        tally.bytes,
        tally.retransmissions,
        tally.timeouts,
        tally.evictions,
    );
    ExitCode::from(u8::from(failed > 0))
}

fn parse_seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let number = |text: &str| text.parse::<u64>().ok();
    let seeds = match text.split_once("..") {
        Some((start, end)) => number(start).zip(number(end)),
        None => number(text).map(|seed| (seed, seed.saturating_add(1))),
    };
    let seeds = seeds.map(|(start, end)| start..end);
    (seeds.filter(|seeds| !seeds.is_empty()))
        .ok_or("give a seed or a rising range, such as 0..1000")
}

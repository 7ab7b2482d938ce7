//! Compares Enoline with Linux as the sender on lossy, delayed and rate-limited paths.

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use enoline_testbed::compare::{Flow, Trial};
use enoline_testbed::{Bottleneck, Path};

/// Compares Enoline's goodput as the sender with Linux's. Needs root
#[derive(Parser)]
struct Args {
    /// What to measure [default: everything]
    cases: Vec<Case>,
    /// How many times to measure each sender
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=1000))]
    rounds: u64,
    /// How long each measurement lasts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Chooses the packets that the first round loses; each later round takes the next seed
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Show each measurement, with the sender's counters
    #[arg(short, long)]
    verbose: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// 100 Mb/s
    Rate,
    /// 100 Mb/s with 1% loss
    Loss1,
    /// 100 Mb/s with 5% loss
    Loss5,
    /// 100 Mb/s with 20 ms of delay
    Delay,
    /// 100 Mb/s with 20 ms of delay and a queue of only 5 ms
    Shallow,
    /// 100 Mb/s with 20 ms of delay and 1% loss
    DelayLoss,
    /// The same, with BBR in both senders
    Bbr,
    /// 1% loss with no rate limit, where the CPU counts too
    FastLoss1,
    /// 5% loss with no rate limit, where timeouts dominate
    FastLoss5,
    /// Both senders at once through 100 Mb/s
    Share,
    /// Both senders at once through 100 Mb/s with 20 ms of delay
    ShareDelay,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let cases = match args.cases.as_slice() {
        [] => Case::value_variants(),
        chosen => chosen,
    };
    let (rounds, seconds) = (args.rounds, args.seconds);
    println!("Goodput in Mb/s: median (least-most) of {rounds} rounds of {seconds} s\n");
    println!("| Path | Control | Enoline | Linux | Result |\n|---|---|---|---|---|");
    cases.iter().try_for_each(|&case| report(case, &args))
}

fn report(case: Case, args: &Args) -> Result<()> {
    let rounds = (0..args.rounds).map(|round| measure(case, round, args));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let column = |figure: fn(f64, f64) -> f64, decimals| {
        spread(
            rounds.iter().map(|&[ours, linux]| figure(ours, linux)),
            decimals,
        )
    };
    let result = match case.is_shared() {
        true => column(|ours, linux| 100.0 * ours / (ours + linux), 0) + "% of the link",
        false => column(|ours, linux| 100.0 * ours / linux, 0) + "% of Linux",
    };
    let (ours, linux) = (column(|ours, _| ours, 1), column(|_, linux| linux, 1));
    let (path, control) = (case.path(), case.congestion());
    println!("| {path} | {control} | {ours} | {linux} | {result} |");
    Ok(())
}

/// Enoline's goodput and Linux's. They take turns to go first.
fn measure(case: Case, round: u64, args: &Args) -> Result<[f64; 2]> {
    let trial = Trial {
        program: std::env::current_exe()?.with_file_name("enoline"),
        path: Path {
            seed: u64::from(args.seed) + round,
            ..case.path()
        },
        congestion: case.congestion(),
        time: Duration::from_secs(args.seconds),
    };
    let flows = if case.is_shared() {
        trial.together()?
    } else if round.is_multiple_of(2) {
        [trial.ours()?, trial.linux()?]
    } else {
        let linux = trial.linux()?;
        [trial.ours()?, linux]
    };
    if args.verbose {
        for (name, Flow { goodput, counters }) in ["Enoline", "Linux"].iter().zip(&flows) {
            eprintln!("{name:>8} {goodput:7.1}  {counters}");
        }
    }
    Ok(flows.map(|flow| flow.goodput))
}

fn spread(figures: impl Iterator<Item = f64>, decimals: usize) -> String {
    let mut sorted: Vec<_> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len() - 1;
    let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
    let (least, most) = (sorted[0], sorted[last]);
    format!("{median:.decimals$} ({least:.decimals$}-{most:.decimals$})")
}

impl Case {
    fn path(self) -> Path {
        let (queue, delay, loss) = match self {
            Self::Rate | Self::Share => (Some(20), 0, 0),
            Self::Loss1 => (Some(20), 0, 1),
            Self::Loss5 => (Some(20), 0, 5),
            Self::Delay | Self::ShareDelay => (Some(20), 20, 0),
            Self::Shallow => (Some(5), 20, 0),
            Self::DelayLoss | Self::Bbr => (Some(20), 20, 1),
            Self::FastLoss1 => (None, 0, 1),
            Self::FastLoss5 => (None, 0, 5),
        };
        Path {
            loss,
            delay: Duration::from_millis(delay),
            bottleneck: queue.map(|queue| Bottleneck {
                megabits: 100,
                queue: Duration::from_millis(queue),
            }),
            ..Path::default()
        }
    }

    fn congestion(self) -> &'static str {
        match self {
            Self::Bbr => "bbr",
            _ => "cubic",
        }
    }

    fn is_shared(self) -> bool {
        matches!(self, Self::Share | Self::ShareDelay)
    }
}

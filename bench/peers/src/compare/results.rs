//! Medians over the rounds.
//!
//! A host's speed can change from one minute to the next, so a ratio is taken within each round,
//! and then the median of those.

use std::collections::HashMap;
use std::fs;

use serde::Serialize;
use serde_json::Value;

use crate::suite::{Comparison, Entry, Target};

/// The report of each run that succeeded, by the run's name.
pub type Round = HashMap<String, Value>;

#[derive(Serialize)]
pub struct Results {
    pub machine: String,
    pub seconds: f64,
    pub comparisons: Vec<Outcome>,
    pub rounds: Vec<Round>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub title: String,
    pub unit: &'static str,
    pub ours: Line,
    pub others: Vec<Line>,
}

/// A figure is `None` if no round has it.
#[derive(Serialize)]
pub struct Line {
    pub label: String,
    pub run: String,
    pub value: Option<Spread>,
    /// Of ours to this one.
    pub ratio: Option<Spread>,
    pub target: Option<Target>,
    pub met: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Results {
    pub fn new(suite: &[Comparison], rounds: &[Round], seconds: f64) -> Self {
        let outcome = |comparison: &Comparison| Outcome {
            title: comparison.title.clone(),
            unit: comparison.unit,
            ours: Line::new(&comparison.ours, None, rounds),
            others: (comparison.others.iter())
                .map(|other| Line::new(other, Some(&comparison.ours), rounds))
                .collect(),
        };
        Self {
            machine: machine(),
            seconds,
            comparisons: suite.iter().map(outcome).collect(),
            rounds: rounds.to_vec(),
        }
    }

    /// How the figures were taken, in one sentence.
    pub fn method(&self) -> String {
        let (rounds, seconds) = (self.rounds.len(), self.seconds);
        let plural = if rounds == 1 { "" } else { "s" };
        format!("Median and range of {rounds} round{plural} of {seconds} s, one core a side.")
    }
}

impl Line {
    fn new(entry: &Entry, ours: Option<&Entry>, rounds: &[Round]) -> Self {
        let read = |entry: &Entry, round: &Round| {
            let value = round.get(&entry.run.to_string())?[entry.field].as_f64();
            value.filter(|&value| value > 0.0)
        };
        let ratio = |round| Some(read(ours?, round)? / read(entry, round)?);
        let value = Spread::of(rounds.iter().filter_map(|round| read(entry, round)));
        let ratio = Spread::of(rounds.iter().filter_map(ratio));
        let judged = if ours.is_some() { ratio } else { value };
        let met = |target: Target| judged.is_some_and(|judged| target.is_met_by(judged.median));
        Self {
            label: entry.label.clone(),
            run: entry.run.to_string(),
            value,
            ratio,
            target: entry.target,
            met: entry.target.map(met),
        }
    }
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&min, &max, len) = (values.first()?, values.last()?, values.len());
        let median = values[(len - 1) / 2].midpoint(values[len / 2]);
        Some(Self { median, min, max })
    }
}

fn machine() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let mut fields = cpus.lines().filter_map(|line| line.split_once(':'));
    let model = fields.find(|(name, _)| name.trim() == "model name");
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = kernel.trim().split('-').next().unwrap_or_default();
    format!("{model}, Linux {release}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{suite, table};

    /// The resumed comparison, from each round's rates for us and for rustls.
    fn resumed(rates: &[(f64, Option<f64>)]) -> Results {
        let report = |name: &str, rate| (name.to_owned(), json!({"per_second": rate}));
        let round = |&(ours, theirs): &(f64, Option<f64>)| {
            let theirs = theirs.map(|rate| report("rustls resumed", rate));
            let ours = report("enoline bench resumed", ours);
            theirs.into_iter().chain([ours]).collect()
        };
        let mut suite = suite::comparisons(10);
        suite.retain(|comparison| comparison.workload == "resumed");
        Results::new(&suite, &rates.iter().map(round).collect::<Vec<_>>(), 1.0)
    }

    #[test]
    fn ratios_are_taken_within_a_round_and_skip_a_failed_run() {
        let rates = [
            (60.0, Some(1.0)),
            (80.0, Some(2.0)),
            (220.0, Some(4.0)),
            (9.0, None),
        ];
        let results = resumed(&rates);
        let outcome = &results.comparisons[0];
        assert_eq!(outcome.ours.value.unwrap().median, 70.0);
        let Spread { median, min, max } = outcome.others[0].ratio.unwrap();
        assert_eq!((median, min, max), (55.0, 40.0, 60.0));
        assert!(table::render(&results).contains("| 55.0× (40.0–60.0) | ≥ 50×: met |"));
    }

    #[test]
    fn a_target_with_no_figure_is_not_met() {
        let results = resumed(&[(60.0, None)]);
        assert_eq!(results.comparisons[0].others[0].met, Some(false));
        assert!(table::render(&results).contains("| rustls | failed |"));
    }
}

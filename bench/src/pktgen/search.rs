//! The search for the highest rate with no loss (RFC 2544 §26.1).

use super::Report;

/// The search ends when its bounds are within this fraction of each other.
const RESOLUTION: f64 = 0.005;
const MAX_TRIALS: usize = 20;

/// Makes a trial at `ceiling`, or flat out, and then bisects. It returns the fastest trial that
/// lost nothing, if there was one. `trial` takes a rate, and returns `None` to end the search.
pub fn search(
    ceiling: Option<f64>,
    mut trial: impl FnMut(Option<f64>) -> Option<Report>,
) -> Option<Report> {
    let (mut best, mut rate) = (None::<Report>, ceiling);
    let (mut low, mut high) = (0.0, 0.0);
    for _ in 0..MAX_TRIALS {
        let Some(report) = trial(rate) else { break };
        // A sender that falls behind has tested only the rate that it reached.
        let reached = report.sent_per_second;
        if report.sent_packets > 0 && report.lost_packets == Some(0) {
            low = rate.unwrap_or(reached);
            best = best
                .filter(|best| best.sent_per_second > reached)
                .or(Some(report));
        } else {
            high = rate.map_or(reached, |rate| rate.min(reached));
        }
        if high - low <= high * RESOLUTION {
            break;
        }
        rate = Some(low.midpoint(high));
    }
    best
}

#[cfg(test)]
mod tests {
    use hdrhistogram::Histogram;

    use super::*;
    use crate::pktgen::Totals;

    /// The result for a sender of 10 M frames a second and a path that carries `capacity`.
    fn found(ceiling: Option<f64>, capacity: u64) -> (Option<u64>, usize) {
        let mut trials = 0;
        let best = search(ceiling, |rate| {
            trials += 1;
            let sent = rate.unwrap_or(1e7).min(1e7) as u64;
            let [sent, back] = [sent, sent.min(capacity)].map(|frames| Totals { frames, bytes: 0 });
            let mut report = Report::new(sent, back, 1_000_000_000);
            report.set_round_trips(&Histogram::new(1).unwrap());
            Some(report)
        });
        (best.map(|best| best.sent_packets), trials)
    }

    #[test]
    fn it_ends_just_below_the_paths_capacity() {
        for capacity in [20_000, 1_234_567, 9_900_000] {
            for ceiling in [None, Some(1e9)] {
                let rate = found(ceiling, capacity).0.unwrap();
                assert!(rate <= capacity && rate * 1000 >= capacity * 995, "{rate}");
            }
        }
    }

    #[test]
    fn a_first_trial_with_no_loss_is_the_answer() {
        assert_eq!(found(None, u64::MAX), (Some(10_000_000), 1));
        assert_eq!(found(Some(5000.0), 6000), (Some(5000), 1));
    }

    #[test]
    fn a_path_that_always_loses_has_no_answer() {
        assert_eq!(found(None, 0), (None, MAX_TRIALS));
    }
}

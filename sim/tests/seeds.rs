//! The random scenarios that every change must pass.

use enoline_sim::scenario::{self, Tally};

#[test]
fn the_first_seeds_keep_every_rule() {
    assert_varied(run(0..2500));
}

#[test]
fn the_next_seeds_keep_every_rule() {
    assert_varied(run(2500..5000));
}

#[test]
fn timeouts_stay_short_enough_for_a_closed_socket_to_finish() {
    run([330_432, 372_583, 448_328]);
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(run(0..200), run(0..200));
}

fn run(seeds: impl IntoIterator<Item = u64>) -> Tally {
    let mut tally = Tally::default();
    let failures: Vec<_> = seeds
        .into_iter()
        .filter_map(|seed| scenario::run(seed, false, &mut tally).err())
        .map(|failure| failure.to_string())
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    tally
}

fn assert_varied(tally: Tally) {
    assert!(tally.evictions <= 2, "{tally:?}");
    let plain = tally.connections - tally.encrypted;
    let counts = [plain, tally.resumed, tally.retransmissions, tally.timeouts];
    assert!(counts.iter().all(|&count| count > 100), "{tally:?}");
}

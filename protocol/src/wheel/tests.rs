use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::time::Span;

fn at(nanos: u64) -> Instant {
    Instant::from_nanos(nanos)
}

#[test]
fn timer_fires_once_and_exactly_on_time() {
    let mut wheel = Wheel::new(at(5));
    wheel.set(3, at(1_000_001));
    assert_eq!(wheel.next_deadline(), at(1_000_001));
    assert_eq!(wheel.pop(at(1_000_000)), None);
    assert_eq!(wheel.pop(at(1_000_001)), Some(3));
    assert_eq!(wheel.pop(Instant::NEVER), None);
    assert_eq!(wheel.next_deadline(), Instant::NEVER);
}

#[test]
fn cancelling_an_unknown_id_allocates_nothing() {
    let mut wheel = Wheel::new(at(0));
    wheel.set(1 << 30, Instant::NEVER);
    assert_eq!(wheel.timers.capacity(), 0);
}

#[test]
fn timer_set_in_the_past_queues_behind_those_already_due() {
    let mut wheel = Wheel::new(at(100));
    wheel.set(0, at(50));
    wheel.set(1, at(50));
    assert_eq!(wheel.pop(at(100)), Some(0));
    wheel.set(0, at(0));
    assert_eq!(wheel.pop(at(100)), Some(1));
}

#[test]
fn timer_takes_24_bytes() {
    assert_eq!(size_of::<Timer>(), 24);
}

#[test]
fn wheel_agrees_with_a_plain_table() {
    for seed in 0..300 {
        compare_with_table(seed);
    }
}

fn compare_with_table(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let longest_bits = rng.random_range(4..64);
    let span = |rng: &mut StdRng| {
        Span::from_nanos(rng.random::<u64>() >> (64 - rng.random_range(1..=longest_bits)))
    };
    let mut now = Instant::ZERO + span(&mut rng);
    let mut wheel = Wheel::new(now);
    let mut table = [Instant::NEVER; 40];
    for _ in 0..1_000 {
        let id = rng.random_range(0..table.len());
        match rng.random_range(0..12) {
            0..5 => table[id] = now + span(&mut rng),
            5 => table[id] = Instant::ZERO + (now - Instant::ZERO - span(&mut rng)),
            6 => table[id] = Instant::NEVER,
            7 => now += span(&mut rng),
            8 if wheel.next_deadline() != Instant::NEVER => now = now.max(wheel.next_deadline()),
            _ => check_pop(&mut wheel, &mut table, now, seed),
        }
        wheel.set(id as u32, table[id]);
        for (id, &deadline) in (0..).zip(&table) {
            assert_eq!(wheel.deadline(id), deadline, "seed {seed}");
            assert!(wheel.next_deadline() <= deadline, "seed {seed}");
        }
    }
}

fn check_pop(wheel: &mut Wheel, table: &mut [Instant], now: Instant, seed: u64) {
    let is_due = |deadline: Instant| deadline <= now && deadline != Instant::NEVER;
    if let Some(id) = wheel.pop(now) {
        assert!(is_due(table[id as usize]), "seed {seed}");
        table[id as usize] = Instant::NEVER;
    } else {
        assert!(!table.iter().copied().any(is_due), "seed {seed}");
        assert!(!is_due(wheel.next_deadline()), "seed {seed}");
    }
}

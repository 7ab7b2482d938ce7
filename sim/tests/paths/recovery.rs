//! Repairing losses, and taking back repairs that were not needed.

use enoline_protocol::stack::Event;
use enoline_sim::{Bottleneck, Family, Wiretap};

use super::*;

fn twenty_ms() -> Bed {
    Bed::new(Path::with_delay(millis(10)))
}

/// An endless upload whose window has settled at the receiver's 64 KiB.
fn steady(mut bed: Bed) -> Bed {
    bed.path().bottleneck = Some(Bottleneck::new(100, millis(100)));
    let mut bed = bed.upload(ENDLESS, plain().receive_buffer(64 << 10));
    bed.run(millis(1000));
    bed
}

#[test]
fn a_lost_tail_is_repaired_by_a_probe() {
    for (numbers, resent) in [
        (&[7][..], 1),
        (&[5, 6, 7], 3),
        (&[0, 1, 2, 3, 4, 5, 6, 7], 8),
    ] {
        let mut bed = twenty_ms().dropping(numbers).upload(8 * MSS, plain());
        let took = bed.finish();
        let counters = bed.counters();
        assert_eq!(
            (counters.loss_probes, counters.timeouts),
            (1, 0),
            "{took:?}"
        );
        assert_eq!(counters.retransmissions, resent);
    }
}

#[test]
fn a_lost_retransmission_is_found_by_later_data() {
    let mut bed = twenty_ms().dropping(&[0, 10]).upload(100 * MSS, plain());
    bed.finish();
    let counters = bed.counters();
    assert_eq!((counters.retransmissions, counters.timeouts), (2, 0));
}

#[test]
fn a_lost_retransmission_with_nothing_behind_it_is_probed_for() {
    let mut bed = twenty_ms().dropping(&[2, 8]).upload(8 * MSS, plain());
    assert!(bed.finish() < millis(150));
    let counters = bed.counters();
    assert_eq!((counters.retransmissions, counters.timeouts), (2, 0));
}

#[test]
fn without_sack_several_losses_in_a_window_need_no_timeout() {
    let mut bed = twenty_ms().dropping(&[40, 43, 50]);
    bed.network.add_middlebox(middlebox::strip_sack());
    let mut bed = bed.upload(300 * MSS, plain());
    bed.finish();
    let counters = bed.counters();
    assert_eq!((counters.recoveries, counters.timeouts), (1, 0));
    assert_eq!(counters.retransmissions, 3);
}

#[test]
fn a_spurious_timeout_is_undone() {
    for timestamps in [true, false] {
        let mut bed = twenty_ms();
        if !timestamps {
            bed.network.add_middlebox(middlebox::strip_timestamps());
        }
        let mut bed = steady(bed);
        let window = bed.sender().congestion_window;
        bed.path().delay = millis(400);
        bed.run(millis(30));
        bed.path().delay = millis(10);
        bed.run(millis(600));
        let counters = bed.counters();
        assert_eq!((counters.timeouts, counters.undone), (1, 1), "{counters:?}");
        assert!(bed.sender().congestion_window >= window);
        assert!(!timestamps || counters.retransmissions <= 3);
    }
}

#[test]
fn a_real_loss_is_not_undone_by_later_duplicates() {
    let mut bed = steady(twenty_ms().dropping(&[100]));
    bed.path().duplication = 0.1;
    bed.run(millis(1000));
    let counters = bed.counters();
    assert_eq!((counters.recoveries, counters.undone), (1, 0));
}

#[test]
fn reordering_is_undone_and_then_tolerated() {
    let mut bed = steady(twenty_ms());
    let window = bed.sender().congestion_window;
    (bed.path().reordering, bed.path().lateness) = (0.02, millis(8));
    bed.run(millis(5000));
    let counters = bed.counters();
    assert!((1..5).contains(&counters.recoveries), "{counters:?}");
    assert_eq!(counters.undone, counters.recoveries);
    assert!(bed.sender().congestion_window >= window);
}

#[test]
fn a_transfer_resumes_soon_after_an_outage() {
    let mut bed = steady(twenty_ms());
    let before = bed.goodput(millis(1000));
    bed.path().loss = 1.0;
    bed.run(millis(5000));
    bed.path().loss = 0.0;
    bed.run(millis(3000));
    assert!(bed.goodput(millis(1000)) > 0.9 * before);
    assert_eq!(u64::from(bed.sender().segment_size), MSS);
}

/// The initial sequence number of one pair of ports follows a clock of 64 ns, so a first
/// connection shows when to open the second.
#[test]
fn losses_are_repaired_across_the_sequence_wrap() {
    for before_wrap in (1..40).map(|segments| segments * 1500) {
        let mut bed = twenty_ms().dropping(&[3, 4, 12, 20, 21, 33]);
        let (latest, wiretap) = (bed.watch_sequence(), Wiretap::attach(&mut bed.network));
        let options = Options::new().local_address(CLIENT.address(Family::V4, 5000));
        let peer = SERVER.address(Family::V4, 100);
        let socket = bed.network.stack(CLIENT).connect(peer, &options).unwrap();
        bed.network.run_for(millis(100));
        let stack = bed.network.stack(CLIENT);
        assert!(std::iter::from_fn(|| stack.next_event()).any(|e| e == Event::Closed(socket)));
        stack.close(socket);

        let ticks = latest.get().wrapping_add(before_wrap).wrapping_neg();
        let wait = Span::from_nanos(u64::from(ticks) * 64) - millis(100);
        bed.network.run_for(wait);
        let mut bed = bed.upload(100_000, options);
        bed.finish();
        wiretap.verdict().unwrap();
        assert!(latest.get() < 110_000, "it did not wrap");
    }
}

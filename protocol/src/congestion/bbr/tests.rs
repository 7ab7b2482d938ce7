use super::{Bbr, CYCLE, Mode, Recovery};
use crate::congestion::bottleneck::{Bottleneck, MSS};
use crate::congestion::{Ack, Algorithm, State};
use crate::time::{Instant, Span};

const DELAY: Span = Span::from_millis(20);
const SECOND: Span = Span::from_secs(1);
/// 100 Mb/s in bytes a second.
const RATE: f64 = 12.5e6;

fn link() -> Bottleneck {
    Bottleneck::new(Algorithm::Bbr, 100, DELAY)
}

fn settled() -> Bottleneck {
    let mut link = link();
    link.run(SECOND);
    link
}

fn bbr(link: &Bottleneck) -> &Bbr {
    match &link.control.state {
        State::Bbr(bbr) => bbr,
        State::Cubic(_) => unreachable!(),
    }
}

#[track_caller]
fn assert_bandwidth(link: &Bottleneck, expected: f64) {
    let ratio = bbr(link).path.bandwidth() / expected;
    assert!((0.98..1.02).contains(&ratio), "{ratio}");
}

#[test]
fn startup_finds_the_bandwidth_and_drains_its_queue() {
    let mut link = link();
    link.run(DELAY * 25);
    assert!(matches!(bbr(&link).mode, Mode::ProbeBandwidth { .. }));
    assert_bandwidth(&link, RATE);
    assert!(link.run(SECOND) > 0.97);
    for _ in 0..100 {
        link.run(DELAY / 2);
        assert!(link.srtt < DELAY * 3 / 2);
    }
}

#[test]
fn estimate_follows_the_link_up_and_down() {
    let mut link = settled();
    link.megabits = 200;
    link.run(SECOND);
    assert_bandwidth(&link, RATE * 2.0);
    link.megabits = 50;
    link.run(SECOND * 3);
    assert_bandwidth(&link, RATE / 2.0);
}

#[test]
fn random_loss_costs_little() {
    for (loss, least) in [(0.01, 0.93), (0.05, 0.85)] {
        let mut link = link();
        link.loss = loss;
        link.run(SECOND);
        let share = link.run(SECOND * 5);
        assert!(share > least, "{loss}: {share}");
    }
}

#[test]
fn bunched_acks_widen_the_window_enough_to_fill_the_link() {
    let mut link = Bottleneck::new(Algorithm::Bbr, 100, Span::from_millis(1));
    link.run(SECOND);
    link.ack_period = Span::from_millis(20);
    link.run(SECOND * 3);
    let share = link.run(SECOND);
    assert!(share > 0.9, "{share}");
}

#[test]
fn probe_rtt_shrinks_the_window_briefly_and_learns_a_longer_path() {
    let mut link = settled();
    link.delay = DELAY * 3 / 2;
    link.run(SECOND * 9 + Span::from_millis(150));
    assert_eq!(link.control.window(), 4 * MSS);
    link.run(Span::from_millis(250));
    assert!(bbr(&link).path.min_rtt() >= Some(link.delay));
    assert!(link.run(SECOND) > 0.95);
}

#[test]
fn probe_rtt_keeps_a_short_fast_link_busy() {
    let mut link = Bottleneck::new(Algorithm::Bbr, 100_000, Span::from_micros(2));
    link.ack_period = Span::from_micros(3);
    link.run(Span::from_millis(1));
    if let State::Bbr(bbr) = &mut link.control.state {
        bbr.mode = Mode::EnterProbeRtt;
    }
    assert!(link.run(Span::from_millis(2)) > 0.9);
    assert!(matches!(bbr(&link).mode, Mode::ProbeRtt { .. }));
}

#[test]
fn slow_application_does_not_lower_the_estimate() {
    let mut link = settled();
    link.write_period = Span::from_millis(5);
    link.run(SECOND * 3);
    assert_bandwidth(&link, RATE);
}

#[test]
fn slow_application_does_not_end_startup() {
    let mut link = link();
    link.write_period = Span::from_millis(5);
    link.run(SECOND);
    assert_eq!(bbr(&link).mode, Mode::Startup);
}

#[test]
fn recovery_conserves_packets_and_then_restores_the_window() {
    let Bottleneck {
        mut control, now, ..
    } = settled();
    let before = control.window();
    control.on_congestion(now, 50 * MSS);
    for (in_flight, lost, window) in [(50, 1, 52), (50, 0, 52), (40, 5, 47)] {
        control.on_ack(&Ack {
            now,
            delivered: 2 * MSS,
            lost: lost * MSS,
            in_flight: in_flight * MSS,
            reducing: true,
            ..Ack::default()
        });
        assert_eq!(control.window(), window * MSS);
    }
    control.on_recovered();
    assert_eq!(control.window(), before);
}

#[test]
fn recovery_that_runs_into_the_next_does_not_conserve_again() {
    let mut link = settled();
    link.control.on_congestion(link.now, 0);
    link.run(DELAY * 2);
    link.control.on_recovered();
    link.control.on_congestion(link.now, 0);
    assert_eq!(bbr(&link).recovery, Recovery::Growing);
}

#[test]
fn undo_restores_the_window_from_before_the_first_timeout() {
    let mut link = settled();
    let before = link.control.window();
    link.control.on_timeout(link.now, 0, true);
    link.control.on_timeout(link.now, 0, false);
    assert_eq!(link.control.window(), MSS);
    link.control.undo();
    assert_eq!(link.control.window(), before);
}

#[test]
fn restart_after_idle_paces_at_the_estimate_and_skips_probe_rtt() {
    let mut link = settled();
    while bbr(&link).pacing_gain() != CYCLE[0] {
        link.run(DELAY / 4);
    }
    let window = link.control.window();
    let now = link.now + SECOND * 60;
    link.control.on_idle(now, SECOND * 60, SECOND);
    assert_eq!(link.control.window(), window);
    assert!((0.97..=1.0).contains(&(link.control.pacing_rate(DELAY) as f64 / RATE)));
    link.control.on_ack(&Ack {
        now,
        delivered: MSS,
        rtt: Some(DELAY),
        ..Ack::default()
    });
    assert!(!bbr(&link).probing_rtt());
}

#[test]
fn cycle_starts_anywhere_but_the_draining_step() {
    let mut seen = [false; CYCLE.len()];
    for seed in 0..100 {
        let mut bbr = Bbr::new(Instant::ZERO, seed);
        bbr.start_cycle(Instant::ZERO);
        if let Mode::ProbeBandwidth { step, .. } = bbr.mode {
            seen[step] = true;
        }
    }
    assert_eq!(seen, CYCLE.map(|gain| gain >= 1.0));
}

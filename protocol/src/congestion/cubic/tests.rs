use crate::congestion::{Ack, Algorithm, Controller, MAX_WINDOW, State};
use crate::time::{Instant, Span};

const MSS: u32 = 1_000;
const RTO: Span = Span::from_millis(200);

/// A sender that fills its window each round and has it all acknowledged.
#[derive(Clone)]
struct Flow {
    control: Controller,
    now: Instant,
    rtt: Span,
    acked: u64,
    acks_per_round: u32,
}

impl Flow {
    fn new(rtt_millis: u64) -> Self {
        Self {
            control: Controller::new(Algorithm::Cubic, MSS, Instant::ZERO, 0),
            now: Instant::ZERO,
            rtt: Span::from_millis(rtt_millis),
            acked: 0,
            acks_per_round: 10,
        }
    }

    fn after_loss_at(segments: u32, rtt_millis: u64) -> Self {
        let mut flow = Self::new(rtt_millis);
        flow.control.set_window(segments * MSS);
        flow.lose();
        flow
    }

    fn segments(&self) -> f64 {
        f64::from(self.control.window()) / f64::from(MSS)
    }

    fn lose(&mut self) {
        self.control.on_congestion(self.now, 0);
        self.control.on_recovered();
    }

    fn rounds(&mut self, count: u32) -> f64 {
        for _ in 0..count {
            let each = self.control.window() / self.acks_per_round;
            let sent_to = self.acked + u64::from(each * self.acks_per_round);
            for _ in 0..self.acks_per_round {
                self.now += self.rtt / self.acks_per_round.into();
                self.acked += u64::from(each);
                let ack = Ack {
                    sent_to,
                    window_limited: true,
                    ..self.ack(each)
                };
                self.control.on_ack(&ack);
            }
        }
        self.segments()
    }

    fn ack(&self, delivered: u32) -> Ack {
        Ack {
            now: self.now,
            delivered,
            rtt: Some(self.rtt),
            srtt: self.rtt,
            acked_to: self.acked,
            ..Ack::default()
        }
    }

    /// How much one round at this delay multiplies the window.
    fn growth_at(&mut self, rtt_millis: u64) -> f64 {
        self.rtt = Span::from_millis(rtt_millis);
        let before = self.segments();
        self.rounds(1) / before
    }
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    let error = (actual / expected - 1.0).abs();
    assert!(error <= tolerance, "{actual} is not near {expected}");
}

#[test]
fn slow_start_doubles_however_few_the_acks() {
    for acks_per_round in [1, 10] {
        let mut flow = Flow::new(10);
        flow.acks_per_round = acks_per_round;
        assert_eq!(flow.rounds(8), 2_560.0);
        flow.rounds(30);
        assert_eq!(flow.control.window(), MAX_WINDOW);
    }
}

#[test]
fn slow_start_grows_only_while_half_the_window_is_in_use() {
    let mut flow = Flow::new(10);
    for _ in 0..100 {
        flow.control.on_ack(&Ack {
            in_flight: 7 * MSS,
            ..flow.ack(MSS)
        });
    }
    assert_eq!(flow.segments(), 16.0);
}

#[test]
fn lasting_rise_in_delay_ends_slow_start_after_five_careful_rounds() {
    let mut flow = Flow::new(40);
    flow.rounds(3);
    assert!(flow.growth_at(45) < 2.0);
    for _ in 0..4 {
        assert_near(flow.growth_at(45), 1.25, 0.001);
    }
    assert_eq!(flow.control.threshold(), MAX_WINDOW);
    let window = flow.control.window();
    assert!(flow.growth_at(45) < 1.01);
    assert_eq!(flow.control.threshold(), window);
}

#[test]
fn passing_rise_in_delay_resumes_slow_start() {
    let mut flow = Flow::new(40);
    flow.rounds(3);
    for rtt in [50, 50, 40] {
        assert!(flow.growth_at(rtt) < 2.0);
    }
    assert_near(flow.growth_at(40), 2.0, 0.001);
}

#[test]
fn rise_in_delay_counts_from_an_eighth_within_4_to_16_ms() {
    for (rtt, limit) in [(0, 4), (80, 10), (600, 16)] {
        let mut flow = Flow::new(rtt);
        flow.rounds(2);
        assert_eq!(flow.clone().growth_at(rtt + limit - 1), 2.0);
        assert!(flow.growth_at(rtt + limit) < 2.0);
    }
}

#[test]
fn loss_leaves_seven_tenths_and_at_least_two_segments() {
    let mut flow = Flow::after_loss_at(100, 10);
    assert_eq!(flow.segments(), 70.0);
    (0..20).for_each(|_| flow.lose());
    assert_eq!(flow.segments(), 2.0);
}

#[test]
fn window_is_left_to_rate_reduction_until_recovery_ends() {
    let mut flow = Flow::new(10);
    flow.control.on_congestion(flow.now, 0);
    flow.control.set_window(3 * MSS);
    flow.control.on_ack(&Ack {
        window_limited: true,
        reducing: true,
        ..flow.ack(MSS)
    });
    assert_eq!(flow.segments(), 3.0);
    assert_eq!(flow.control.pacing_rate(flow.rtt), 840_000);
    flow.control.on_recovered();
    assert_eq!(flow.segments(), 7.0);
}

#[test]
fn window_follows_the_curve_to_the_plateau_and_beyond() {
    // K is 10 s.
    let mut flow = Flow::after_loss_at(1_333, 100);
    assert_near(flow.rounds(50), 1_283.0, 0.003);
    assert_near(flow.rounds(50), 1_333.0, 0.001);
    assert_near(flow.rounds(100), 1_733.0, 0.003);
}

#[test]
fn second_loss_below_the_plateau_lowers_it() {
    let mut flow = Flow::after_loss_at(10_000, 100);
    flow.lose();
    assert_near(flow.rounds(138), 0.85 * 7_000.0, 0.001);
}

#[test]
fn short_path_grows_like_reno() {
    let mut flow = Flow::after_loss_at(100, 1);
    assert_near(flow.rounds(40), 70.0 + 40.0 * 0.53, 0.005);
    let past_the_old_window = flow.rounds(20);
    assert_near(flow.rounds(50) - past_the_old_window, 50.0, 0.01);
}

#[test]
fn growth_is_at_most_half_the_window_a_round() {
    let mut flow = Flow::after_loss_at(100, 100);
    flow.acks_per_round = 1;
    flow.rounds(1);
    assert_near(flow.growth_at(60_000), 1.5, 0.001);
}

#[test]
fn unused_and_idle_time_leave_the_curve_where_it_was() {
    let mut busy = Flow::after_loss_at(1_000, 100);
    busy.rounds(10);
    let (mut unused, mut idle) = (busy.clone(), busy.clone());
    for _ in 0..100 {
        unused.now += RTO;
        unused.control.on_ack(&unused.ack(MSS));
        idle.now += RTO;
        idle.control.on_idle(idle.now, RTO, RTO);
    }
    let expected = busy.rounds(5);
    assert_eq!(unused.rounds(5), expected);
    assert_eq!(idle.rounds(5), expected);
}

#[test]
fn long_idle_halves_the_window_each_timeout_down_to_the_initial_one() {
    let mut flow = Flow::after_loss_at(1_000, 100);
    flow.control.on_idle(flow.now, RTO * 2, RTO);
    assert_eq!(flow.segments(), 175.0);
    flow.control.on_idle(flow.now, Span::MAX, RTO);
    assert_eq!(flow.segments(), 10.0);
    assert_near(flow.rounds(6), 640.0, 0.001);
    assert_eq!(flow.control.threshold(), 700 * MSS);
}

#[test]
fn timeouts_restart_from_one_segment_and_reduce_once() {
    let mut flow = Flow::new(100);
    flow.rounds(4);
    flow.control.on_timeout(flow.now, 0, true);
    flow.control.on_timeout(flow.now, 0, false);
    flow.control.on_recovered();
    assert_eq!(flow.segments(), 1.0);
    assert_eq!(flow.control.threshold(), 112 * MSS);
    assert_near(flow.rounds(8), 112.0, 0.01);
}

#[test]
fn timeout_in_recovery_keeps_the_threshold() {
    let mut flow = Flow::new(100);
    flow.control.on_congestion(flow.now, 0);
    flow.control.set_window(MSS);
    flow.control.on_timeout(flow.now, 0, true);
    assert_eq!(flow.control.threshold(), 7 * MSS);
}

#[test]
fn undo_continues_as_if_nothing_had_happened() {
    for mut clean in [Flow::new(100), Flow::after_loss_at(1_000, 100)] {
        clean.rounds(4);
        let (mut lost, mut timed_out) = (clean.clone(), clean.clone());
        lost.lose();
        timed_out.control.on_timeout(clean.now, 0, true);
        let expected = clean.rounds(10);
        for mut flow in [lost, timed_out] {
            flow.control.undo();
            flow.control.on_recovered();
            assert_near(flow.rounds(10), expected, 0.001);
        }
    }
}

#[test]
fn late_undo_changes_nothing() {
    let mut flow = Flow::after_loss_at(100, 1);
    let grown = flow.rounds(100);
    flow.control.undo();
    assert_eq!(flow.segments(), grown);
    assert_eq!(flow.control.threshold(), 70 * MSS);
}

#[test]
fn pacing_runs_ahead_of_the_window() {
    let rate = |flow: Flow| flow.control.pacing_rate(flow.rtt);
    assert_eq!(rate(Flow::new(10)), 2_000_000);
    assert_eq!(rate(Flow::after_loss_at(100, 10)), 8_400_000);
}

/// RFC 9438 §5.1, tables 1 and 2.
#[test]
fn average_window_matches_the_response_function() {
    let tables = [
        (100, [12, 38, 187, 1_054, 5_926, 33_325, 187_400]),
        (10, [12, 38, 120, 379, 1_200, 5_926, 33_325]),
    ];
    for (rtt, windows) in tables {
        for (exponent, expected) in (2..).zip(windows) {
            let average = average_window(rtt, 10u64.pow(exponent));
            assert_near(average, expected.into(), TOLERANCE);
        }
    }
}

/// The tables give a limit, which the flat top of the curve lets a sender approach only slowly.
const TOLERANCE: f64 = 0.07;

fn average_window(rtt_millis: u64, segments_per_loss: u64) -> f64 {
    let mut flow = Flow::after_loss_at(10, rtt_millis);
    let mut cycles = |count| {
        let (start, mut rounds) = (flow.acked, 0);
        for cycle in 1..=count {
            while flow.acked - start < cycle * segments_per_loss * u64::from(MSS) {
                flow.rounds(1);
                rounds += 1;
            }
            // The tables assume no fast convergence.
            if let State::Cubic(cubic) = &mut flow.control.state {
                cubic.plateau = 0;
            }
            flow.lose();
        }
        (count * segments_per_loss) as f64 / f64::from(rounds)
    };
    cycles(300);
    cycles(20)
}

//! How much of a path the sender uses.

use enoline_protocol::congestion::Algorithm::{self, Bbr, Cubic};
use enoline_protocol::tcp::EcnMode;
use enoline_sim::Bottleneck;

use super::*;

fn limited(megabits: u64, round_trip: Span, queue: Span) -> Path {
    Path {
        bottleneck: Some(Bottleneck::new(megabits, queue)),
        ..Path::with_delay(round_trip / 2)
    }
}

/// The queue holds one round trip. Goodput is measured from the third second to the fifth, against
/// the link's whole rate: headers alone take 4.4% of that, or 5.7% with encryption.
fn assert_fills_long_path(algorithm: Algorithm, mode: Mode) {
    let path = Path {
        batching: Span::from_micros(100),
        ..limited(1000, millis(100), millis(100))
    };
    let options = Options::new().congestion(algorithm).encryption(mode);
    let mut bed = Bed::new(path).upload(ENDLESS, options);
    bed.run(millis(3000));
    let goodput = bed.goodput(millis(2000));
    println!("{algorithm}, encryption {mode}: {goodput:.0} Mb/s");
    assert!(goodput >= 900.0);
    assert_eq!(bed.counters().timeouts, 0);
}

#[test]
fn cubic_fills_a_gigabit_at_100_ms() {
    assert_fills_long_path(Cubic, Mode::Off);
    assert_fills_long_path(Cubic, Mode::Require);
}

#[test]
fn bbr_fills_a_gigabit_at_100_ms() {
    assert_fills_long_path(Bbr, Mode::Off);
    assert_fills_long_path(Bbr, Mode::Require);
}

/// At these windows CUBIC is in its Reno-friendly region, where a round trip carries √(3/2p)
/// segments (RFC 9438 §5.1). That model has no timeouts, so it is a bound to come close to.
#[test]
fn goodput_under_random_loss_follows_the_model() {
    let capacity = 50.0 * MSS as f64 / 1514.0;
    let model = |loss: f64| (MSS as f64 * 8e-6 / 0.02 * (1.5 / loss).sqrt()).min(capacity);
    let table = [
        (Cubic, 0.0, 0.98 * capacity),
        (Cubic, 0.01, 0.9 * model(0.01)),
        (Cubic, 0.05, 0.8 * model(0.05)),
        (Bbr, 0.0, 0.93 * capacity),
        (Bbr, 0.01, 0.9 * capacity),
        (Bbr, 0.05, 0.8 * capacity),
    ];
    let met = table.map(|(algorithm, loss, least)| {
        let path = Path {
            loss,
            ..limited(50, millis(20), millis(20))
        };
        let mut bed = Bed::new(path).upload(ENDLESS, plain().congestion(algorithm));
        bed.run(millis(2000));
        let goodput = bed.goodput(millis(if least < 10.0 { 100_000 } else { 10_000 }));
        let (model, timeouts) = (model(loss), bed.counters().timeouts);
        println!(
            "{algorithm} {loss:4}: {goodput:5.2} Mb/s (model {model:5.2}), {timeouts} timeouts"
        );
        assert_eq!(bed.counters().undone, 0, "every loss was real");
        goodput >= least
    });
    assert_eq!(met, [true; 6]);
}

#[test]
fn a_late_flow_gets_its_share_of_a_bottleneck() {
    for algorithm in [Cubic, Bbr] {
        let options = plain().congestion(algorithm);
        let mut bed =
            Bed::new(limited(20, millis(20), millis(20))).upload(ENDLESS, options.clone());
        bed.run(millis(2000));
        let mut bed = bed.upload(ENDLESS, options);
        bed.run(millis(15_000));
        let before = bed.received(1);
        let first = bed.goodput(millis(30_000));
        let second = (bed.received(1) - before) as f64 * 8e-6 / 30.0;
        println!("{algorithm}: {first:.1} and {second:.1} Mb/s");
        assert!(first + second > 18.0);
        assert!((0.35..0.65).contains(&(first / (first + second))));
    }
}

#[test]
fn ecn_slows_the_sender_without_a_loss() {
    let mut bed = Bed::new(limited(50, millis(20), millis(200)));
    bed.path().bottleneck.as_mut().unwrap().mark_above = Some(millis(10));
    let mut bed = bed.upload(ENDLESS, plain().ecn(EcnMode::Request));
    bed.run(millis(1000));
    assert!(bed.goodput(millis(10_000)) > 43.0);
    assert!(bed.sender().rtt.as_millis() < 35);
    let counters = bed.counters();
    assert!(counters.ecn_reductions > 2);
    assert_eq!(counters.retransmissions, 0);
}

#[test]
fn slow_start_overshooting_a_shallow_queue_needs_no_timeout() {
    for algorithm in [Cubic, Bbr] {
        let path = limited(200, millis(40), millis(4));
        let mut bed = Bed::new(path).upload(ENDLESS, plain().congestion(algorithm));
        let goodput = bed.goodput(millis(5000));
        println!("{algorithm}: {goodput:.0} Mb/s");
        assert!(goodput > 140.0);
        assert_eq!(bed.counters().timeouts, 0);
    }
}

/// The sender runs for 4 ms in every 12, as when it shares its CPU with two busy programs.
#[test]
fn bbr_does_not_take_a_busy_cpu_for_a_slow_path() {
    let path = limited(100, millis(20), millis(20));
    let mut bed = Bed::new(path).upload(ENDLESS, plain().congestion(Bbr));
    for _ in 0..250 {
        bed.network.pause(CLIENT, millis(8));
        bed.run(millis(12));
    }
    let goodput = bed.received(0) as f64 * 8e-6 / 3.0;
    println!("{goodput:.1} Mb/s");
    assert!(goodput > 70.0);
}

//! Paths that carry less than the link does.

use enoline_sim::{Bottleneck, Wiretap};

use super::*;

/// The IPv4 and TCP headers, with timestamps.
const HEADERS: u32 = 52;

fn narrowed(mtu: u16, reports_too_big: bool) -> (Bed, Wiretap) {
    let mut bed = Bed::new(Path {
        bottleneck: Some(Bottleneck::new(10, millis(1000))),
        reports_too_big,
        ..Path::with_delay(millis(10))
    });
    let wiretap = Wiretap::attach(&mut bed.network);
    let mut bed = bed.upload(ENDLESS, Options::new().receive_buffer(64 << 10));
    bed.run(millis(1000));
    bed.path().mtu = mtu;
    (bed, wiretap)
}

#[test]
fn a_reported_mtu_costs_no_timeout_and_no_reduction() {
    let (mut bed, wiretap) = narrowed(1300, true);
    bed.run(millis(1000));
    assert_eq!(bed.sender().segment_size, 1300 - HEADERS);
    let counters = bed.counters();
    assert_eq!((counters.timeouts, counters.recoveries), (0, 0));
    wiretap.verdict().unwrap();
}

#[test]
fn a_black_hole_is_survived_and_its_size_found() {
    for mtu in [1400, 900] {
        let (mut bed, wiretap) = narrowed(mtu, false);
        bed.run(millis(10_000));
        let best = u32::from(mtu) - HEADERS;
        let size = bed.sender().segment_size;
        assert!((best - 16..=best).contains(&size), "{size} of {best}");
        assert!(bed.goodput(millis(1000)) > 8.5);
        wiretap.verdict().unwrap();
    }
}

/// RFC 4821 §7.6.2.
#[test]
fn a_lost_size_probe_is_not_taken_for_congestion() {
    let (mut bed, _) = narrowed(1400, false);
    bed.run(millis(10_000));
    assert_eq!(bed.counters().recoveries, 0);
}

#[test]
fn the_size_recovers_once_the_path_does() {
    for reported in [true, false] {
        let (mut bed, _) = narrowed(1300, reported);
        bed.run(millis(10_000));
        assert!(bed.sender().segment_size <= 1300 - HEADERS);
        bed.path().mtu = 1500;
        bed.path().bottleneck.as_mut().unwrap().bits_per_second = 500_000;
        bed.path().bottleneck.as_mut().unwrap().queue = millis(10_000);
        bed.run(millis(620_000));
        assert_eq!(bed.sender().segment_size, 1500 - HEADERS);
    }
}

/// Three timeouts and the fourth's back-off would outlast a closed socket's patience.
#[test]
fn a_black_hole_is_suspected_at_the_first_long_timeout() {
    let mut bed = Bed::new(Path {
        mtu: 900,
        reports_too_big: false,
        ..Path::with_delay(millis(900))
    });
    bed.network.add_middlebox(middlebox::strip_timestamps());
    let mut bed = bed.upload(MSS, plain());
    let took = bed.finish();
    assert!(took < millis(30_000), "{took:?}");
    assert!(bed.counters().timeouts <= 3);
}

#[test]
fn cutting_queued_payloads_smaller_leaves_buffers_for_the_acks() {
    let mut network = Network::new(1);
    network.add_host_with(|config| (config.pool_size, config.ip.mtu) = (32, 9000));
    network.add_host_with(|config| config.ip.mtu = 9000);
    network.join(CLIENT, SERVER, Path::with_delay(millis(10)));
    let traffic = Traffic::default();
    let mut bed = Bed { network, traffic }.upload(1_000_000, plain());
    bed.path().mtu = 576;
    bed.finish();
    assert_eq!(bed.counters().timeouts, 0);
}

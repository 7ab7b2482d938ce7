//! ICMP errors and black holes.

use enoline_protocol::wire::frame::{too_big, unreachable};

use crate::peer::*;

/// A connection with one segment of 1,400 bytes in flight.
fn sending(v6: bool, options: Options) -> Peer {
    let mut p = Peer::new().family(v6).listen(options);
    p.open("S 0 mss=1400");
    p.write(1400).expect(". 1:1401");
    p
}

#[test]
fn too_big_cuts_the_segment_at_once_down_to_a_floor() {
    for (v6, mtu, size) in [(false, 1300, 1260), (true, 1300, 1240), (false, 68, 536)] {
        let mut p = sending(v6, plain());
        p.inject(&too_big(&p.last, mtu).unwrap());
        assert!(p.take()[0].starts_with(&format!(". 1:{} ", size + 1)));
        assert_eq!(p.info().segment_size, size);
        assert_eq!(p.host.stack.tcp_counters().recoveries, 0);
    }
}

#[test]
fn too_big_never_raises_the_size_or_takes_ipv6_below_1280() {
    let mut p = sending(false, plain());
    assert_eq!(
        p.inject(&too_big(&p.last, 9000).unwrap())
            .silent()
            .info()
            .segment_size,
        1400
    );
    let mut p = sending(true, plain());
    assert!(
        p.inject(&too_big(&p.last, 600).unwrap())
            .info()
            .segment_size
            >= 1220
    );
}

#[test]
fn error_that_quotes_nothing_in_flight_is_ignored() {
    for v6 in [false, true] {
        let mut p = sending(v6, plain());
        p.send(". 1 ack=1401");
        p.inject(&too_big(&p.last, 1300).unwrap())
            .dropped(DropReason::BadIcmp, 1);
        assert_eq!(p.info().segment_size, 1400);
    }
}

#[test]
fn unreachable_ends_an_open_only_if_it_quotes_the_syn() {
    for (v6, hard) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut p = Peer::new().family(v6);
        let mut other = p.connect(&plain()).expect("S 0").last.clone();
        other[if v6 { 58 } else { 38 }] ^= 1;
        p.inject(&unreachable(&other, hard).unwrap())
            .is(State::SynSent);
        p.inject(&unreachable(&p.last, hard).unwrap())
            .ended(Err(Error::Unreachable));
    }
}

#[test]
fn unreachable_only_names_the_cause_of_a_later_timeout() {
    for v6 in [false, true] {
        let mut p = sending(v6, plain().user_timeout(Duration::from_secs(5)));
        p.inject(&unreachable(&p.last, true).unwrap())
            .is(State::Established);
        p.wait(5010).ended(Err(Error::Unreachable));
    }
}

#[test]
fn silent_neighbour_ends_an_open_in_seconds() {
    for v6 in [false, true] {
        let mut p = Peer::new().family(v6);
        p.host.neighbours_answer = false;
        p.connect(&plain())
            .wait(3100)
            .silent()
            .ended(Err(Error::Unreachable));
    }
}

#[test]
fn black_hole_shrinks_segments_and_a_probe_restores_them() {
    let mut p = sending(false, plain());
    p.expect_after(300, ". 1:1401")
        .expect_after(600, ". 1:1401")
        .expect_after(1200, ". 1:1025");
    p.wait(RTT)
        .send(". 1 ack=1025")
        .expect(". 1025:1401")
        .wait(RTT)
        .send(". 1 ack=1401");
    p.write(1400)
        .expect(". 1401:2801")
        .wait(RTT)
        .send(". 1 ack=2801");
    assert_eq!(p.info().segment_size, 1400);
}

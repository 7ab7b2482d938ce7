//! Explicit congestion notification (RFC 3168). In the IP header, 2 is ECT(0) and 3 is CE.

use enoline_protocol::tcp::EcnMode;

use crate::peer::*;

const ASKING: &str = "SEW 0 mss=1000 sackok";

#[test]
fn listener_agrees_only_when_asked_and_allowed() {
    for (mode, syn, answer, data) in [
        (EcnMode::Accept, ASKING, "SE. 0 ip=0", ". 1:11 ip=2"),
        (EcnMode::Accept, "SE 0", "S. 0", ". 1:11 ip=0"),
        (EcnMode::Off, ASKING, "S. 0", ". 1:11 ip=0"),
    ] {
        let mut p = Peer::new().listen(plain().ecn(mode));
        p.send(syn).expect(answer).send(". 1 ack=1").accept();
        p.write(10).expect(data);
    }
}

#[test]
fn only_the_first_syn_asks() {
    let mut p = Peer::new();
    p.connect(&plain().ecn(EcnMode::Request))
        .expect("SEW 0 ip=0")
        .expect_after(1000, "S 0");
}

#[test]
fn reflected_flags_are_no_agreement() {
    for (syn_ack, data) in [
        ("SE. 0 ack=1", ". 1:11 ip=2"),
        ("SEW. 0 ack=1", ". 1:11 ip=0"),
    ] {
        let mut p = Peer::new();
        p.connect(&plain().ecn(EcnMode::Request)).expect("SEW 0");
        p.send(syn_ack).expect(". 1 ip=0").write(10).expect(data);
    }
}

#[test]
fn congestion_mark_is_echoed_until_cwr() {
    for v6 in [false, true] {
        let mut p = Peer::new().family(v6).listen(plain());
        p.open(ASKING);
        p.send(". 1:11 ack=1 ip=3").expect("E. 1 ack=11");
        p.send(". 11:21 ack=1 ip=2").expect_after(4, "E. 1 ack=21");
        p.send("W. 21:31 ack=1 ip=2").expect_after(4, ". 1 ack=31");
    }
}

#[test]
fn echo_reduces_the_window_once_a_round_trip_and_is_answered_with_cwr() {
    let mut p = Peer::accepted(plain(), ASKING);
    p.write(10_000).expect_full(1, 10).wait(RTT);
    p.send("E. 1 ack=2001 | E. 1 ack=6001 | E. 1 ack=10001")
        .silent();
    p.write(2000)
        .expect("W. 10001:11001 | . 11001:12001")
        .wait(RTT)
        .send(". 1 ack=12001");
    assert_eq!(p.host.stack.tcp_counters().ecn_reductions, 1);
    assert!((7000..8000).contains(&p.info().congestion_window));
}

#[test]
fn retransmission_is_not_ecn_capable() {
    let mut p = Peer::accepted(plain(), ASKING);
    p.write(10)
        .expect(". 1:11 ip=2")
        .until_sent(1000)
        .expect(". 1:11 ip=0");
}

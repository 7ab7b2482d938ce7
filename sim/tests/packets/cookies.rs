//! SYN cookies.

use crate::peer::*;

/// A listener whose one place for a half-open connection is taken.
fn crowded(options: Options) -> Peer {
    let mut p = Peer::with(limits(|l| l.half_open = 1), 256).listen(options);
    p.send(SYN).expect("S. 0").next_port();
    p
}

#[test]
fn syns_beyond_the_budget_leave_no_state() {
    let mut p = crowded(plain());
    for _ in 0..1000 {
        p.next_port().send(SYN).expect("S. 0 ack=1").holds(1, 0);
    }
}

#[test]
fn cookie_keeps_the_options_in_its_timestamp() {
    let mut p = crowded(plain());
    p.send("SEW 0 mss=1460 ws=3 sackok ts=7")
        .expect("SE. 0 ws=9 sackok ecr=7");
    p.send(". 1 ack=1 win=1000").accept().unwrap();
    assert_eq!((p.info().send_window, p.info().segment_size), (8000, 1448));
    p.send(". 11:21 ack=1")
        .expect(". 1 sack=11:21")
        .write(10)
        .expect(". 1:11 ip=2");
}

#[test]
fn cookie_without_timestamps_keeps_only_the_mss() {
    let mut p = crowded(plain());
    p.send("SEW 0 mss=1410 ws=3 sackok")
        .expect("S. 0 ws=- sackok=-");
    p.send(". 1:11 ack=1").accept().unwrap();
    assert_eq!(p.read(10).info().segment_size, 1400);
}

#[test]
fn cookie_keeps_the_offer_of_encryption() {
    let mut p = crowded(Options::new());
    p.send("S 0 eno=23").expect("S. 0 eno=0123").holds(1, 0);
    p.send(". 1 ack=1 eno=").holds(2, 0);
    assert_eq!(p.accept(), None, "it waits for the key exchange");
    p.send(". 1:21 ack=1 eno=").expect("R. 1");
    assert_eq!(p.host.stack.counters().aborts.total(), 1);
}

#[test]
fn cookie_that_agreed_to_encrypt_never_opens_a_plain_connection() {
    let mut p = Peer::with(limits(|l| l.half_open = 0), 256).listen(Options::new());
    let listener = p.listener.unwrap();
    p.send("S 0 eno=23").expect("S. 0 eno=0123");
    p.host.stack.set_options(listener, &plain()).unwrap();
    p.send(". 1:21 ack=1 eno=").expect("R 1").holds(0, 0);

    p.next_port().send("S 0 eno=23").expect("S. 0 eno=-");
    p.send(". 1:21 ack=1").holds(1, 0);
}

#[test]
fn wrong_or_expired_cookie_opens_nothing() {
    let mut p = crowded(plain());
    p.send(SYN)
        .expect("S. 0")
        .send(". 1 ack=2 | . 1 ack=4097")
        .holds(1, 0);
    p.wait(121_000).take();
    p.send(". 1 ack=1")
        .holds(0, 0)
        .dropped(DropReason::BadCookie, 3);
}

#[test]
fn second_segment_cannot_redeem_a_cookie_and_skip_the_first() {
    let mut p = crowded(plain());
    p.send(SYN).expect("S. 0").send(". 4:11 ack=1").silent();
    p.send(". 1:4 ack=1 | . 4:11 ack=1").accept().unwrap();
    p.read(10);
}

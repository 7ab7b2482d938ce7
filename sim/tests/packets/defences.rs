//! Segments that a blind sender might guess (RFC 5961), and the limits on answering them.

use crate::host::station;
use crate::peer::*;

#[test]
fn only_an_exact_reset_resets() {
    let mut p = Peer::established();
    p.send("R 0 | R 70000")
        .silent()
        .send("R 2")
        .expect(". 1 ack=1")
        .is(State::Established);
    p.send("R 1").silent().ended(Err(Error::Reset));
}

#[test]
fn syn_on_an_open_connection_is_challenged() {
    for syn in ["S 0", "S 1", "S 9999999"] {
        Peer::established()
            .send(syn)
            .expect(". 1 ack=1")
            .is(State::Established);
    }
}

#[test]
fn data_with_an_impossible_ack_is_challenged_and_dropped() {
    for segment in [". 1:11 ack=2", ". 1:11 ack=-70000"] {
        let mut p = Peer::established();
        p.send(segment)
            .expect(". 1 ack=1")
            .dropped(DropReason::BadAck, 1);
        assert_eq!(p.try_read(1), Err(Error::WouldBlock));
    }
}

#[test]
fn data_without_the_ack_flag_is_dropped() {
    Peer::established()
        .send("F 1:11")
        .silent()
        .is(State::Established);
}

#[test]
fn each_connection_has_its_own_limit_on_challenges() {
    let mut p = Peer::established();
    let first = (p.at, p.stack_origin);
    p.next_port().open(SYN);
    p.send("R 2 | R 3 | S 4 | . 900000 ack=1")
        .expect(". 1")
        .wait(499)
        .send("R 2")
        .silent();
    p.wait(1).send("R 2").expect(". 1");
    (p.at, p.stack_origin) = first;
    p.send("R 2").expect(". 1");
}

#[test]
fn resets_are_limited_for_each_peer_by_an_uneven_count() {
    let mut p = Peer::new();
    let counts = [2, 3, 4, 5].map(|number| {
        p.at.0 = station(number, false);
        (0..1500).map(|_| p.send("S 0").take().len()).sum::<usize>()
    });
    assert!(
        counts.iter().all(|count| (900..1100).contains(count)),
        "{counts:?}"
    );
    assert!(counts.iter().any(|&count| count != counts[0]));
    p.wait(1000).send("S 0").expect("R. 0");
}

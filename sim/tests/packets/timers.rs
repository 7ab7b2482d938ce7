//! Keep-alive, and giving up on a peer.

use crate::peer::*;

fn keeping_alive(idle: u64, interval: u64) -> Peer {
    let (idle, interval) = (Duration::from_millis(idle), Duration::from_millis(interval));
    Peer::accepted(plain().keep_alive(idle, interval, 2), SYN)
}

#[test]
fn idle_connection_is_left_alone_by_default() {
    Peer::established()
        .wait(86_400_000)
        .silent()
        .is(State::Established);
}

#[test]
fn unanswered_keep_alives_end_the_connection() {
    let mut p = keeping_alive(10_000, 1000);
    p.expect_after(10_000, ". 0 ack=1")
        .expect_after(1000, ". 0 ack=1");
    p.expect_after(1000, "R. 1").ended(Err(Error::TimedOut));
}

#[test]
fn answered_keep_alive_starts_the_idle_time_again() {
    let mut p = keeping_alive(10_000, 1000);
    for _ in 0..5 {
        p.expect_after(10_000, ". 0").send(". 1 ack=1");
    }
}

#[test]
fn keep_alive_tells_a_dead_peer_from_a_slow_one_behind_a_shut_window() {
    let mut p = keeping_alive(10_000, 1000);
    p.window = 0;
    p.send(". 1 ack=1").write(10);
    for _ in 0..50 {
        p.until_sent(10_002).take();
        p.send(". 1 ack=1").is(State::Established);
    }
    p.wait(12_010).ended(Err(Error::TimedOut));
}

#[test]
fn peers_keep_alives_are_all_answered_however_frequent() {
    let mut p = Peer::established();
    for _ in 0..5 {
        p.send(". 0 ack=1").expect(". 1 ack=1").wait(10);
    }
    p.send(". 0:1 ack=1").expect(". 1 ack=1 sack=0:1");
}

#[test]
fn unacknowledged_data_is_given_up_after_the_user_timeout_or_15_minutes() {
    let short = plain().user_timeout(Duration::from_secs(5));
    for (options, millis) in [(short, 5000), (plain(), 900_000)] {
        let mut p = Peer::accepted(options, SYN);
        p.write(10).wait(millis - 5).is(State::Established).take();
        p.wait(10)
            .expect("R. 11")
            .ended(Err(Error::TimedOut))
            .close()
            .holds(0, 0);
    }
}

#[test]
fn user_timeout_also_bounds_a_shut_window() {
    let mut p = Peer::accepted(plain().user_timeout(Duration::from_secs(5)), SYN);
    p.window = 0;
    p.send(". 1 ack=1")
        .write(10)
        .wait(4000)
        .send(". 1 ack=1")
        .is(State::Established);
    p.wait(1010).ended(Err(Error::TimedOut));
}

#[test]
fn closed_socket_does_not_wait_for_ever_behind_a_shut_window() {
    let mut p = Peer::established();
    p.window = 0;
    p.send(". 1 ack=1")
        .write(10)
        .close()
        .wait(119_000)
        .send(". 1 ack=1")
        .holds(1, 0);
    p.wait(1010).holds(0, 0);
}

#[test]
fn key_exchange_that_never_comes_is_reset() {
    let mut p = Peer::new().listen(Options::new());
    p.send("S 0 eno=23")
        .expect("S. 0 eno=0123")
        .send(". 1 ack=1 eno=");
    p.expect_after(30_000, "R. 1").holds(0, 0);
}

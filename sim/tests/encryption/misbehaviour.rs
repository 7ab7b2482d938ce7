//! A peer that breaks the rules loses its own connection, and no other.

use crate::by_hand::{FINP, Peer, init1, key, negotiate};
use crate::lab::*;

/// Runs `offend`, which gives the offender's end, beside an honest connection.
fn check_aborts_alone(abort: Abort, offend: impl FnOnce(&mut Lab) -> End) {
    let mut lab = Lab::new(&Options::new());
    let bystander = lab.open(&Options::new());
    let offender = offend(&mut lab);
    assert_eq!(lab.outcome(offender), Err(Error::Reset), "{abort:?}");
    let aborts = &lab.stack(SERVER).counters().aborts;
    assert_eq!((aborts.get(abort), aborts.total()), (1, 1), "{aborts:?}");
    assert_eq!(lab.accept(), None);
    lab.check_encrypted(bystander);
    assert!(lab.encrypted(&Options::new()).resumed);
}

fn check_init_aborts(abort: Abort, message: &[u8]) {
    check_aborts_alone(abort, |lab| {
        let end = negotiate(lab, Options::new());
        lab.write(end, message);
        end
    });
}

/// The server must deliver one good frame, and then the error in place of an end of stream.
fn check_frames_abort(abort: Abort, offend: impl FnOnce(&mut Lab, &mut Peer)) {
    check_aborts_alone(abort, |lab| {
        let (mut peer, server) = Peer::connect(lab, Options::new(), 75);
        lab.write(peer.end, &peer.frame(false, 0, TEXT));
        offend(lab, &mut peer);
        lab.settle();
        assert_eq!(lab.read(server).unwrap(), TEXT);
        assert_eq!(lab.read(server), Err(abort.into()));
        peer.end
    });
}

#[test]
fn bad_init_message_aborts_that_connection_alone() {
    let key = key();
    check_init_aborts(Abort::BadMagic, TEXT);
    check_init_aborts(Abort::InitTooShort, &init1(key.public(), 74));
    check_init_aborts(Abort::InitTooLong, &init1(key.public(), 16_385)[..8]);
}

#[test]
fn bad_public_key_aborts_that_connection_alone() {
    check_init_aborts(Abort::BadKey, &init1(&[0; 32], 75));
}

#[test]
fn bad_frame_aborts_that_connection_alone() {
    for flipped in [0, 3, OVERHEAD] {
        check_frames_abort(Abort::BadTag, |lab, peer| {
            let mut frame = peer.frame(false, 0, b"x");
            frame[flipped] ^= 1;
            lab.write(peer.end, &frame);
        });
    }
    check_frames_abort(Abort::ShortFrame, |lab, peer| {
        lab.write(peer.end, &[0, 0, 16]);
    });
}

#[test]
fn fin_without_finp_is_an_error_and_not_an_end_of_stream() {
    for kept in [0, 2, OVERHEAD] {
        check_frames_abort(Abort::Truncated, |lab, peer| {
            lab.write(peer.end, &peer.frame(false, FINP, b"x")[..kept]);
            lab.stack(THIRD).shutdown(peer.end.1).unwrap();
        });
    }
}

#[test]
fn reset_is_an_error_and_not_an_end_of_stream() {
    let mut lab = Lab::new(&Options::new());
    let [client, server] = lab.open(&Options::new());
    lab.stack(CLIENT).abort(client.1);
    lab.settle();
    assert_eq!(lab.read(server), Err(Error::Reset));
}

#[test]
fn half_finished_exchange_times_out_however_it_trickles() {
    for bytes in [0, 29] {
        check_aborts_alone(Abort::ExchangeTimedOut, |lab| {
            let end = negotiate(lab, Options::new());
            let message = init1(key().public(), 75);
            for second in 0..29 {
                if second < bytes {
                    lab.write(end, &message[second..=second]);
                }
                lab.net.run_for(Span::from_secs(1));
            }
            assert!(lab.is_open(end));
            lab.net.run_for(Span::from_secs(2));
            assert!(!lab.is_open(end));
            assert_eq!(lab.stack(SERVER).usage().connections, 1);
            end
        });
    }
}

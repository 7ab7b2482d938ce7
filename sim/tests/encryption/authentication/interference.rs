//! Authentication fails closed, whatever the path or a third host does.

use super::*;

const A_BIT: u8 = 2;

/// The options of an application that sets the a bit, and so sees the exchange's own bytes.
pub fn aware() -> Options {
    fresh().awareness(Awareness::On)
}

#[test]
fn stripping_eno_is_an_error_and_nothing_is_sent_in_the_clear() {
    type Place = fn(&Segment) -> bool;
    let not_answered = Error::NotEncrypted(Fallback::NotAnswered);
    let is_ack = |segment: &Segment| segment.from == CLIENT && !is_syn(segment);
    let places: [(Place, _); 3] = [
        (is_syn, Error::Refused),
        (is_syn_ack, not_answered),
        (is_ack, Error::Reset),
    ];
    for [client, server] in every_kind() {
        for (place, error) in places {
            let mut lab = Lab::new(&server);
            lab.net.add_middlebox(rewrite(move |segment| {
                if place(segment) {
                    set_option(segment, &[]);
                }
            }));
            let client = lab.dial(CLIENT, &client);
            assert_eq!(lab.refused(client), error);
            lab.server_failures();
            assert!(!lab.sent().iter().any(shows_text));
        }
    }
}

#[test]
fn stripping_the_a_bit_is_an_error_whether_fresh_or_resumed() {
    let unaware = Error::NotEncrypted(Fallback::PeerNotAware);
    for [client, server] in every_kind() {
        for (from, error) in [(CLIENT, Error::Refused), (SERVER, unaware)] {
            for resumed in [false, true] {
                let mut lab = Lab::new(&server);
                if resumed {
                    lab.peers(&client);
                }
                lab.net.add_middlebox(rewrite(move |segment| {
                    if segment.from == from && segment.header.has(Flags::SYN) {
                        segment.header.eno[2] &= !A_BIT;
                    }
                }));
                let client = lab.dial(CLIENT, &client);
                assert_eq!(lab.refused(client), error);
                lab.server_failures();
            }
        }
    }
}

/// The client dials [`THIRD`], which dials the server and copies all plaintext both ways.
fn relay(lab: &mut Lab, client: &Options, tep: Tep) -> End {
    lab.net.join(CLIENT, THIRD, Path::with_delay(DELAY));
    let own = aware().teps([tep]);
    let listener = lab.stack(THIRD).listen(PORT, &own).unwrap();
    let client = lab.dial_to(CLIENT, (THIRD, PORT), &client.clone().teps([tep]));
    let far = lab.dial(THIRD, &own);
    lab.settle();
    let near = (THIRD, lab.stack(THIRD).accept(listener).unwrap());
    for _ in 0..4 {
        for (from, to) in [(near, far), (far, near)] {
            let bytes = lab.read(from).unwrap_or_default();
            let _ = lab.stack(THIRD).write(to.1, &bytes);
        }
        lab.settle();
    }
    client
}

#[test]
fn relaying_through_a_third_host_is_an_error_at_both_ends() {
    use AuthError::*;
    let errors = [
        (WrongPsk, WrongPsk),
        (BadSignature, SignatureRefused),
        (SignatureRefused, BadSignature),
        (BadSignature, SignatureRefused),
        (WrongPsk, WrongPsk),
    ];
    for ([client, server], (at_client, at_server)) in every_kind().into_iter().zip(errors) {
        for tep in [Tep::X25519, Tep::Tls] {
            let mut lab = Lab::new(&server.clone().teps([tep]));
            let client = relay(&mut lab, &client, tep);
            assert_eq!(lab.refused(client), at_client.into());
            assert_eq!(lab.server_failures(), [<&str>::from(at_server)]);
            assert_eq!(lab.chains(), [0, 0]);
        }
    }
}

/// Dials the server as an application that sees the exchange, and gives what the server says first.
pub fn overhear(lab: &mut Lab) -> (End, Vec<u8>) {
    let end = lab.dial(THIRD, &aware());
    lab.settle();
    (end, lab.read(end).unwrap())
}

#[test]
fn a_reflected_proof_is_an_error() {
    let own_key = proving(SERVER_KEY).trust(trust(&[SERVER_KEY]));
    for (server, error) in [(shared(1), "wrong_psk"), (own_key, "bad_signature")] {
        let mut lab = Lab::new(&server);
        let (end, proof) = overhear(&mut lab);
        lab.write(end, &[&proof[..], &by_hand::ACCEPTED, TEXT].concat());
        assert_eq!(lab.server_failures(), [error]);
    }
}

#[test]
fn a_replayed_proof_is_an_error() {
    let errors = [AuthError::WrongPsk, AuthError::BadSignature];
    for ([client, server], error) in every_kind().into_iter().zip(errors) {
        let mut lab = Lab::new(&server);
        let (_, recorded) = overhear(&mut lab);
        lab.net.join(CLIENT, THIRD, Path::with_delay(DELAY));
        let listener = lab.stack(THIRD).listen(PORT, &aware()).unwrap();
        let client = lab.dial_to(CLIENT, (THIRD, PORT), &client);
        lab.settle();
        let near = (THIRD, lab.stack(THIRD).accept(listener).unwrap());
        lab.write(near, &[&recorded[..], TEXT].concat());
        assert_eq!(lab.refused(client), error.into());
    }
}

#[test]
fn a_peer_that_sets_the_a_bit_and_proves_nothing_gets_a_named_error() {
    type Behaviour = fn(&mut Lab, End);
    let cases: [(Behaviour, _); 6] = [
        (|lab, end| lab.write(end, b"G"), "no_hello"),
        (|lab, end| lab.write(end, b"ENOa\x02"), "unknown_version"),
        (
            |lab, end| lab.write(end, b"ENOa\x01\x01\xff\xff"),
            "malformed_message",
        ),
        (
            |lab, end| lab.stack(THIRD).shutdown(end.1).unwrap(),
            "auth_interrupted",
        ),
        (|lab, end| lab.stack(THIRD).abort(end.1), "auth_interrupted"),
        (
            |lab, _| lab.net.run_for(Span::from_secs(30)),
            "auth_timed_out",
        ),
    ];
    for (behave, error) in cases {
        let mut lab = Lab::new(&shared(1));
        let (end, _) = overhear(&mut lab);
        behave(&mut lab, end);
        assert_eq!(lab.server_failures(), [error]);
        assert_eq!(lab.stack(SERVER).usage().connections, 0);
    }
}

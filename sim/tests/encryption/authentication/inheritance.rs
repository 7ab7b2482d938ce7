//! What a resumed connection takes from its chain, and when it must prove itself again.

use super::*;

/// A lab whose client and server have proved their keys on one chain.
fn acquainted() -> Lab {
    let mut lab = Lab::new(&mutual_server());
    lab.peers(&mutual_client());
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[1, 1]; 2]);
    lab
}

fn reload(lab: &mut Lab, options: &Options) {
    let listener = lab.listener;
    lab.stack(SERVER).set_options(listener, options).unwrap();
}

/// How many of the server's connections resumed, and how many inherited.
fn resumed_and_inherited(lab: &mut Lab) -> (u64, u64) {
    let counters = lab.stack(SERVER).counters();
    (counters.resumed, counters.inherited)
}

#[test]
fn resumption_inherits_both_identities_with_no_public_key_work() {
    let mut lab = acquainted();
    for _ in 0..3 {
        let known = [known_as(SERVER_KEY), known_as(CLIENT_KEY)];
        assert_eq!(lab.peers(&mutual_client()), known);
    }
    assert_eq!(resumed_and_inherited(&mut lab), (3, 3));
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[1, 1]; 2]);
}

#[test]
fn a_chain_that_was_never_authenticated_inherits_nothing() {
    let mut lab = Lab::warm(&Options::new());
    reload(&mut lab, &mutual_server());
    lab.peers(&mutual_client());
    assert_eq!(resumed_and_inherited(&mut lab), (1, 0));
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[1, 1]; 2]);
    lab.peers(&mutual_client());
    assert_eq!(resumed_and_inherited(&mut lab), (2, 1));
}

#[test]
fn a_chain_authenticated_for_another_listener_inherits_nothing() {
    let mut lab = acquainted();
    lab.stack(SERVER).listen(81, &mutual_server()).unwrap();
    let client = lab.dial_to(CLIENT, (SERVER, 81), &mutual_client());
    assert!(lab.session(client).unwrap().resumed);
    lab.settle();
    assert_eq!(resumed_and_inherited(&mut lab), (1, 0));
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[2, 2]; 2]);
}

#[test]
fn a_chain_inherits_nothing_in_the_other_direction() {
    let mut lab = acquainted();
    lab.stack(CLIENT).listen(PORT, &mutual_client()).unwrap();
    let opener = lab.dial_to(SERVER, (CLIENT, PORT), &mutual_server());
    assert!(lab.session(opener).unwrap().resumed);
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[2, 2]; 2]);
}

#[test]
fn a_reload_that_keeps_the_key_keeps_its_chains() {
    let mut lab = acquainted();
    let wider = proving(SERVER_KEY).trust(trust(&[OTHER_KEY, CLIENT_KEY]));
    reload(&mut lab, &wider);
    assert_eq!(lab.peers(&mutual_client())[1], known_as(CLIENT_KEY));
    assert_eq!(resumed_and_inherited(&mut lab), (1, 1));
}

#[test]
fn a_key_that_a_reload_drops_is_refused_and_loses_its_chain() {
    let mut lab = acquainted();
    reload(&mut lab, &proving(SERVER_KEY).trust(trust(&[OTHER_KEY])));
    let client = lab.dial(CLIENT, &mutual_client());
    assert_eq!(lab.refused(client), AuthError::KeyRefused.into());
    assert_eq!(lab.server_failures(), ["untrusted_key"]);
    assert_eq!(lab.chains(), [0, 0]);
}

#[test]
fn a_client_that_no_longer_trusts_the_server_inherits_nothing() {
    let mut lab = acquainted();
    let client = lab.dial(CLIENT, &proving(CLIENT_KEY).trust(trust(&[OTHER_KEY])));
    assert_eq!(lab.refused(client), AuthError::UntrustedKey.into());
    assert_eq!(lab.server_failures(), ["key_refused"]);
}

#[test]
fn an_end_that_changes_its_key_proves_the_new_one() {
    let mut lab = acquainted();
    let anyone = || trust(&[CLIENT_KEY, SERVER_KEY, OTHER_KEY]);
    reload(&mut lab, &proving(OTHER_KEY).trust(anyone()));
    let known = lab.peers(&proving(CLIENT_KEY).trust(anyone()));
    assert_eq!(known, [known_as(OTHER_KEY), known_as(CLIENT_KEY)]);
    assert_eq!([lab.work(CLIENT), lab.work(SERVER)], [[1, 2], [2, 1]]);
    let known = lab.peers(&proving(SERVER_KEY).trust(anyone()));
    assert_eq!(known, [known_as(OTHER_KEY), known_as(SERVER_KEY)]);
    assert_eq!(resumed_and_inherited(&mut lab), (2, 1));
}

#[test]
fn a_connection_without_a_key_cannot_borrow_its_hosts_chain() {
    let mut lab = acquainted();
    let client = lab.dial(CLIENT, &trusting(&[SERVER_KEY]));
    assert_eq!(lab.refused(client), AuthError::IdentityRequired.into());
    assert_eq!(lab.server_failures(), ["peer_has_no_identity"]);
}

#[test]
fn a_changed_psk_ends_its_chains() {
    let mut lab = Lab::new(&shared(1));
    lab.peers(&shared(1));
    reload(&mut lab, &shared(2));
    let client = lab.dial(CLIENT, &shared(1));
    assert_eq!(lab.refused(client), AuthError::WrongPsk.into());
    assert_eq!(lab.server_failures(), ["wrong_psk"]);
    assert_eq!(lab.chains(), [0, 0]);
}

#[test]
fn a_copied_resumption_syn_is_never_accepted_and_costs_no_chain() {
    let mut lab = acquainted();
    lab.sent();
    lab.net.add_middlebox(drop_if(|s| s.from == CLIENT));
    let client = lab.dial(CLIENT, &mutual_client());
    lab.settle();
    lab.stack(CLIENT).abort(client.1);
    let copied = lab.sent().into_iter().find(is_syn).unwrap().header.eno;
    lab.net.add_middlebox(rewrite(move |segment| {
        if segment.from == THIRD {
            let option: &[u8] = if is_syn(segment) { &copied } else { &EMPTY_ENO };
            set_option(segment, option);
        }
    }));
    let copier = lab.dial(THIRD, &mode(Mode::Off));
    assert_eq!(lab.outcome(copier), Err(Error::Reset));
    assert_eq!(lab.net.control(SERVER).counters().get(Work::Accepted), 1);
    assert_eq!(lab.server_failures(), ["auth_timed_out"]);
    assert_eq!((lab.work(SERVER), lab.chains()), ([1, 1], [1, 1]));
}

#[test]
fn options_altered_in_a_resumption_syn_are_caught_by_the_first_frames() {
    let mut lab = acquainted();
    // A reserved bit of the global suboption, which nothing else looks at.
    lab.net.add_middlebox(rewrite(|segment| {
        if is_syn(segment) {
            segment.header.eno[2] |= 0x10;
        }
    }));
    let client = lab.dial(CLIENT, &mutual_client());
    assert_eq!(lab.refused(client), AuthError::TranscriptMismatch.into());
    assert_eq!(lab.server_failures(), ["transcript_mismatch"]);
    assert_eq!(lab.chains(), [0, 0]);
}

/// Reloads at each moment of a handshake, and counts the connections that are accepted afterwards.
fn accepted_across_a_reload(client: &Options, before: &Options, after: &Options) -> usize {
    let moments = [1, 3, 5, 7, 9, 13, 40].map(|halves| DELAY * halves / 2);
    let is_accepted = |&moment: &Span| {
        let mut lab = Lab::new(before);
        let end = lab.dial(CLIENT, client);
        let has_syn = |net: &mut Network| net.stack(SERVER).usage().connections == 1;
        assert!(lab.net.run_until(PATIENCE, has_syn));
        lab.net.run_for(moment);
        reload(&mut lab, after);
        lab.settle();
        let accepted = lab.accept().is_some();
        lab.settle();
        assert_eq!(lab.is_open(end), accepted);
        assert_eq!(lab.stack(SERVER).usage().connections, accepted.into());
        accepted
    };
    moments.into_iter().filter(is_accepted).count()
}

#[test]
fn a_connection_begun_before_a_reload_is_not_accepted_without_what_that_demands() {
    let here = CLIENT.address(Family::V4, 0).ip().into();
    let for_client = Options::new().encryption_for(here, &shared(7));
    let revoked = proving(SERVER_KEY).trust(trust(&[OTHER_KEY]));
    for [client, before, after] in [
        [mode(Mode::Off), Options::new(), shared(7)],
        [Options::new(), Options::new(), trusting(&[CLIENT_KEY])],
        [Options::new(), Options::new(), for_client],
        [shared(7), shared(7), shared(8)],
        [mutual_client(), proving(SERVER_KEY), mutual_server()],
        [mutual_client(), mutual_server(), revoked],
    ] {
        assert_eq!(accepted_across_a_reload(&client, &before, &after), 0);
    }
}

#[test]
fn a_reload_loses_no_connection_that_still_qualifies() {
    let elsewhere = THIRD.address(Family::V4, 0).ip().into();
    let for_others = Options::new().encryption_for(elsewhere, &shared(7));
    let wide = proving(OTHER_KEY).trust(trust(&[CLIENT_KEY, OTHER_KEY]));
    for [client, before, after] in [
        [Options::new(), Options::new(), for_others],
        [shared(7), shared(7), shared(7)],
        [mutual_client(), mutual_server(), wide.clone()],
        [proving(CLIENT_KEY), wide, mutual_server()],
    ] {
        assert_eq!(accepted_across_a_reload(&client, &before, &after), 7);
    }
}

#[test]
fn a_revoked_connection_does_not_hide_those_that_wait_behind_it() {
    let mut lab = Lab::new(&trusting(&[CLIENT_KEY, OTHER_KEY]));
    for (host, seed) in [(THIRD, OTHER_KEY), (CLIENT, CLIENT_KEY)] {
        lab.dial(host, &proving(seed));
        lab.settle();
    }
    reload(&mut lab, &trusting(&[CLIENT_KEY]));
    let server = lab.accept().unwrap();
    assert_eq!(lab.session(server).unwrap().peer, known_as(CLIENT_KEY));
    assert_eq!(lab.server_failures(), ["untrusted_key"]);
}

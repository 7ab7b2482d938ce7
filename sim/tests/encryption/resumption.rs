//! Sessions that start from a cached secret (RFC 8548 §3.5).

use std::collections::HashSet;

use crate::lab::*;

fn chains(lab: &Lab) -> [usize; 2] {
    [CLIENT, SERVER].map(|host| lab.net.control(host).counters().chains)
}

#[test]
fn either_host_resumes() {
    let mut lab = Lab::warm(&Options::new());
    let listener = lab.stack(CLIENT).listen(PORT, &Options::new()).unwrap();
    for _ in 0..3 {
        let opener = lab.dial_to(SERVER, (CLIENT, PORT), &Options::new());
        lab.settle();
        let accepted = (CLIENT, lab.stack(CLIENT).accept(listener).unwrap());
        let session = lab.check_encrypted([opener, accepted]);
        assert_eq!((session.resumed, session.role), (true, Role::A));
        assert!(lab.encrypted(&Options::new()).resumed);
    }
}

#[test]
fn data_leaves_in_the_first_segment_after_the_syns() {
    let mut lab = Lab::warm(&Options::new());
    let client = lab.dial(CLIENT, &Options::new());
    lab.session(client).unwrap();
    lab.write(client, TEXT);
    lab.settle();
    let third = &lab.sent()[2];
    assert_eq!(third.data.len(), TEXT.len() + OVERHEAD);
    assert_eq!(third.header.eno[..], EMPTY_ENO);
    let server = lab.accept().unwrap();
    assert_eq!(lab.read(server).unwrap(), TEXT);
}

#[test]
fn any_engine_resumes_a_chain() {
    let mut lab = Lab::with_server(&Options::new(), |c| c.engines = 2);
    lab.encrypted(&Options::new());
    let second = &mut lab.net.engines(SERVER)[1];
    second.listen(81, &Options::new()).unwrap();
    lab.net.steer(SERVER, |frame| {
        Segment::parse(frame).map(|segment| usize::from(segment.header.destination_port - PORT))
    });
    let client = lab.dial_to(CLIENT, (SERVER, 81), &Options::new());
    assert!(lab.session(client).unwrap().resumed);
    assert!(lab.encrypted(&Options::new()).resumed);
    assert_eq!(lab.net.engines(SERVER)[1].counters().resumed, 1);
}

#[test]
fn cache_miss_costs_a_fresh_exchange_and_nothing_else() {
    let mut lab = Lab::warm(&Options::new());
    lab.net.control(SERVER).flush_all();
    let start = lab.net.now();
    let client = lab.dial(CLIENT, &Options::new());
    assert!(!lab.session(client).unwrap().resumed);
    assert!(lab.net.now() - start < DELAY * 5);
    lab.accept().unwrap();
    assert!(lab.encrypted(&Options::new()).resumed);
}

#[test]
fn refused_proposal_is_not_repeated() {
    let mut lab = Lab::warm(&Options::new());
    let strict = mode(Mode::Require).teps([Tep::P521]);
    lab.stack(SERVER).listen(81, &strict).unwrap();
    let proposing = lab.dial_to(CLIENT, (SERVER, 81), &Options::new());
    assert_eq!(lab.session(proposing), Err(Error::Refused));
    let retry = lab.dial_to(CLIENT, (SERVER, 81), &Options::new());
    assert_eq!(lab.session(retry).unwrap().tep, Tep::P521);
}

#[test]
fn lost_syn_ack_is_repeated_exactly_and_still_resumes() {
    let mut lab = Lab::warm(&Options::new());
    let mut count = 0;
    lab.net.add_middlebox(drop_if(move |segment| {
        count += usize::from(is_syn_ack(segment));
        is_syn_ack(segment) && count <= 3
    }));
    assert!(lab.encrypted(&Options::new()).resumed);
    let sent = lab.sent();
    for kind in [is_syn, is_syn_ack] {
        let options: Vec<_> = (sent.iter().filter(|s| kind(s)).map(|s| &s.header.eno)).collect();
        assert!(options.len() > 1 && options.iter().all(|option| *option == options[0]));
    }
}

#[test]
fn replayed_syn_never_gets_the_secret_again() {
    let mut lab = Lab::warm(&Options::new());
    assert!(lab.encrypted(&Options::new()).resumed);
    let mut replay = lab.sent().into_iter().find(is_syn).unwrap();
    replay.header.source_port ^= 1;
    lab.net.inject(&replay);
    lab.settle();
    let answer = lab.sent().into_iter().find(is_syn_ack).unwrap();
    assert_eq!(answer.header.eno[..], [69, 4, 0x01, 0x23]);
    assert!(lab.encrypted(&Options::new()).resumed);
}

#[test]
fn thousand_connections_at_once_resume_despite_reordering_and_loss() {
    for warm_with in [1, 100] {
        let mut lab = Lab::new(&Options::new());
        for _ in 0..warm_with {
            lab.encrypted(&Options::new().resume(false));
        }
        let path = lab.net.path(CLIENT, SERVER);
        (path.reordering, path.lateness, path.loss) = (0.5, DELAY * 5, 0.02);
        let clients = [(); 1000].map(|()| lab.dial(CLIENT, &Options::new()));
        let sessions = clients.map(|end| lab.session(end).unwrap());
        let resumed = sessions.iter().filter(|session| session.resumed).count();
        assert!(resumed >= 990, "{resumed} resumed");
        assert_eq!(HashSet::from(sessions.map(|s| s.id)).len(), 1000);
    }
}

#[test]
fn no_resume_at_either_end_forces_a_fresh_exchange() {
    for (opening, listening) in [(false, true), (true, false)] {
        let mut lab = Lab::warm(&Options::new().resume(listening));
        assert!(!lab.encrypted(&Options::new().resume(opening)).resumed);
    }
}

#[test]
fn no_cache_at_either_end_leaves_no_secret_there() {
    for (opening, listening) in [(false, true), (true, false)] {
        let mut lab = Lab::new(&Options::new().cache(listening));
        lab.encrypted(&Options::new().cache(opening));
        assert_eq!(chains(&lab), [opening, listening].map(usize::from));
        assert!(!lab.encrypted(&Options::new()).resumed);
    }
}

#[test]
fn either_end_flushes_a_live_connections_chain() {
    for (side, resumed) in [(0, false), (1, false), (0, true), (1, true)] {
        let mut lab = if resumed { Lab::warm } else { Lab::new }(&Options::new());
        let ends = lab.open(&Options::new());
        let (host, socket) = ends[side];
        lab.stack(host).forget_session(socket).unwrap();
        assert_eq!(chains(&lab)[side], 0);
        assert_eq!(lab.check_encrypted(ends).resumed, resumed);
        assert!(!lab.encrypted(&Options::new()).resumed);
    }
}

#[test]
fn nonce_is_eight_random_bytes_unless_set() {
    let nonce = |lab: &mut Lab, options: &Options| {
        assert!(lab.encrypted(options).resumed);
        lab.sent().into_iter().find(is_syn).unwrap().header.eno
    };
    let mut lab = Lab::warm(&Options::new().resumption_nonce_len(3));
    let only = Options::new().teps([Tep::X25519]);
    let [one, other] = [(); 2].map(|()| nonce(&mut lab, &only));
    assert_eq!(one.len(), 12 + 8);
    assert_ne!(one[12..], other[12..]);
    for len in 0..=8 {
        let option = nonce(&mut lab, &only.clone().resumption_nonce_len(len));
        assert_eq!(option.len(), 12 + usize::from(len));
    }
    let refusal = lab.stack(SERVER).listen(81, &only.resumption_nonce_len(9));
    assert!(matches!(refusal, Err(Error::BadOptions(_))));
}

#[test]
fn idle_hour_wipes_the_chain() {
    let mut lab = Lab::warm(&Options::new());
    lab.net.run_for(Span::from_secs(3590));
    assert_eq!(chains(&lab), [1, 1]);
    lab.net.run_for(Span::from_secs(11));
    assert_eq!(chains(&lab), [0, 0]);
}

//! Paths that lose, strip, echo, drop and rewrite.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;

use crate::lab::*;

fn stripping(lab: &mut Lab, chosen: fn(&Segment) -> bool) {
    lab.net.add_middlebox(rewrite(move |segment| {
        if chosen(segment) {
            segment.header.eno.clear();
        }
    }));
}

/// Drops SYNs with ENO while the switch that it returns is on.
fn dropping_offers(lab: &mut Lab) -> Rc<Cell<bool>> {
    let switch = Rc::new(Cell::new(true));
    let on = Rc::clone(&switch);
    lab.net
        .add_middlebox(drop_if(move |s| on.get() && is_syn(s) && has_eno(s)));
    switch
}

/// Whether each SYN since the last call had ENO.
fn offers(lab: &Lab) -> Vec<bool> {
    let sent = lab.sent();
    sent.iter().filter(|s| is_syn(s)).map(has_eno).collect()
}

/// Checks a fresh and a resumed connection, with data of many segments each way.
fn check_encryption_survives(lab: &mut Lab) {
    for resumed in [false, true] {
        let [client, server] = lab.open(&Options::new());
        assert_eq!(lab.check_encrypted([client, server]).resumed, resumed);
        lab.transfer(client, server, &pattern(200_000));
        lab.transfer(server, client, &pattern(200_000));
    }
}

#[test]
fn option_stripped_from_the_syn_leaves_plain_tcp() {
    let mut lab = Lab::new(&Options::new());
    stripping(&mut lab, is_syn);
    let reasons = lab.plain(&Options::new());
    assert_eq!(reasons, [Fallback::NotAnswered, Fallback::NotOffered]);
    assert!(!lab.sent()[1..].iter().any(has_eno));
}

#[test]
fn option_stripped_after_the_syns_is_an_error_that_names_the_cause() {
    for (greeting, abort) in [(TEXT, Abort::BadMagic), (&[], Abort::ExchangeTimedOut)] {
        let mut lab = Lab::new(&Options::new());
        stripping(&mut lab, |segment| !segment.header.has(Flags::SYN));
        let client = lab.dial(CLIENT, &Options::new());
        lab.settle();
        let server = lab.accept().unwrap();
        lab.write(server, greeting);
        assert_eq!(lab.outcome(client), Err(abort.into()));
        assert_eq!(lab.read(client), Err(abort.into()));
        assert!(abort.to_string().contains("the path may strip TCP-ENO"));
    }
}

#[test]
fn resumed_opener_neither_sends_nor_takes_plaintext_when_stripped_later() {
    let mut lab = Lab::warm(&Options::new());
    stripping(&mut lab, |segment| !segment.header.has(Flags::SYN));
    let [client, server] = lab.open(&Options::new());
    lab.write(client, TEXT);
    lab.settle();
    assert!(!lab.sent().iter().any(shows_text));
    lab.write(server, TEXT);
    lab.stack(SERVER).shutdown(server.1).unwrap();
    lab.settle();
    assert_eq!(lab.read(client), Err(Abort::NoFrame.into()));
}

#[test]
fn echoed_option_leaves_plain_tcp() {
    let mut lab = Lab::new(&mode(Mode::Off));
    let mut offer = Vec::new();
    lab.net.add_middlebox(rewrite(move |segment| {
        if is_syn(segment) {
            offer = segment.header.eno.to_vec();
        } else if is_syn_ack(segment) {
            set_option(segment, &offer);
        }
    }));
    assert_eq!(lab.plain(&Options::new())[0], Fallback::SameRole);
}

#[test]
fn offer_is_withdrawn_after_three_syns_and_the_path_remembered_after_two_connections() {
    let mut lab = Lab::new(&Options::new());
    let hostile = dropping_offers(&mut lab);
    for _ in 0..2 {
        assert_eq!(lab.plain(&Options::new())[0], Fallback::Unanswered);
        assert_eq!(offers(&lab), [true, true, true, false]);
    }
    hostile.set(false);
    lab.net.run_for(Span::from_secs(598));
    assert_eq!(lab.plain(&Options::new())[0], Fallback::HostilePath);
    assert_eq!(offers(&lab), [false]);
    lab.net.run_for(Span::from_secs(2));
    lab.encrypted(&Options::new());
}

#[test]
fn required_encryption_ignores_and_clears_a_remembered_path() {
    let mut lab = Lab::new(&Options::new());
    let hostile = dropping_offers(&mut lab);
    lab.plain(&fresh());
    lab.plain(&fresh());
    hostile.set(false);
    lab.encrypted(&fresh().encryption(Mode::Require));
    lab.encrypted(&fresh());
}

#[test]
fn offer_is_never_withdrawn_when_required_or_with_a_cached_secret() {
    for (warm, options) in [
        (false, mode(Mode::Require)),
        (true, Options::new()),
        (true, Options::new().resume(false)),
    ] {
        let mut lab = if warm { Lab::warm } else { Lab::new }(&Options::new());
        dropping_offers(&mut lab);
        let client = lab.dial(CLIENT, &options);
        assert_eq!(lab.outcome(client), Err(Error::TimedOut));
        let offers = offers(&lab);
        assert!(offers.len() > 4 && !offers.contains(&false));
    }
}

#[test]
fn one_outage_does_not_mark_the_path() {
    let mut lab = Lab::new(&Options::new());
    lab.net.path(CLIENT, SERVER).loss = 1.0;
    let stalled = [(); 5].map(|()| {
        lab.net.run_for(Span::from_secs(4));
        lab.dial(CLIENT, &fresh())
    });
    lab.net.run_for(Span::from_secs(8));
    lab.net.path(CLIENT, SERVER).loss = 0.0;
    let withdrawn = Error::NotEncrypted(Fallback::Unanswered);
    assert_eq!(stalled.map(|end| lab.session(end)), [Err(withdrawn); 5]);
    let next = lab.dial(CLIENT, &fresh());
    lab.session(next).unwrap();
}

#[test]
fn five_percent_loss_leaves_at_least_995_in_1000_encrypted() {
    let mut lab = Lab::new(&fresh());
    lab.net.path(CLIENT, SERVER).loss = 0.05;
    lab.net.path(SERVER, CLIENT).loss = 0.05;
    for _ in 0..4000 {
        lab.dial(CLIENT, &fresh());
        lab.net.run_for(Span::from_millis(50));
    }
    lab.net.run_for(PATIENCE);
    assert!(lab.net.path_counters(CLIENT, SERVER).lost > 500);
    for host in [CLIENT, SERVER] {
        let counters = lab.stack(host).counters();
        assert!(counters.encrypted >= 3980, "{counters:?}");
    }
}

#[test]
fn address_and_port_translation_keep_encryption() {
    let mut lab = Lab::new(&Options::new());
    let outside = Ipv4Addr::new(10, 0, 0, 3).into();
    lab.net.add_middlebox(rewrite(move |segment| {
        if segment.from == CLIENT {
            segment.source = outside;
            segment.header.source_port ^= 0x155;
        } else {
            (segment.to, segment.destination) = (CLIENT, CLIENT.ip(Family::V4).into());
            segment.header.destination_port ^= 0x155;
        }
    }));
    check_encryption_survives(&mut lab);
    assert!(lab.sent().iter().any(|s| s.destination == outside));
}

#[test]
fn rewritten_sequence_numbers_keep_encryption() {
    const SHIFT: u32 = 0x9e37_79b9;
    let mut lab = Lab::new(&Options::new());
    lab.net.add_middlebox(rewrite(|Segment { header, .. }| {
        header.seq = header.seq.wrapping_add(SHIFT);
        header.ack = header.ack.wrapping_sub(SHIFT);
    }));
    check_encryption_survives(&mut lab);
}

#[test]
fn split_segments_keep_encryption() {
    let mut lab = Lab::new(&Options::new());
    lab.net.path(CLIENT, SERVER).splitting = 1.0;
    lab.net.path(SERVER, CLIENT).splitting = 1.0;
    check_encryption_survives(&mut lab);
}

#[test]
fn merged_segments_keep_encryption() {
    let mut lab = Lab::new(&Options::new());
    let path = Path {
        batching: DELAY,
        merging: true,
        ..Path::with_delay(DELAY)
    };
    lab.net.join(CLIENT, SERVER, path);
    let longest = Rc::new(Cell::new(0));
    let seen = Rc::clone(&longest);
    lab.net.steer(SERVER, move |frame| {
        seen.set(seen.get().max(frame.len()));
        Some(0)
    });
    check_encryption_survives(&mut lab);
    assert!(longest.get() > 3000);
}

#[test]
fn altered_option_fails_a_fresh_connection() {
    let alterations: [fn(&mut Segment); 2] = [
        |syn| {
            if is_syn(syn) {
                set_option(syn, &[69, 3, 0x21]);
            }
        },
        |syn_ack| {
            if is_syn_ack(syn_ack) {
                syn_ack.header.eno[2] |= 0x02;
            }
        },
    ];
    for alter in alterations {
        let mut lab = Lab::new(&Options::new());
        lab.net.add_middlebox(rewrite(alter));
        let [client, server] = lab.open(&Options::new());
        let ids = [client, server].map(|end| lab.session(end).unwrap().id);
        assert_ne!(ids[0], ids[1]);
        lab.write(client, TEXT);
        assert_eq!(lab.outcome(client), Err(Error::Reset));
        assert_eq!(lab.read(server), Err(Abort::BadTag.into()));
    }
}

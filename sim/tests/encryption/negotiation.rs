//! The handshake on the wire (RFC 8547 §4, §6).

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use crate::lab::*;

fn options_of(sent: &[Segment]) -> Vec<(HostId, &[u8])> {
    sent.iter().map(|s| (s.from, &s.header.eno[..])).collect()
}

/// Opens from both hosts at once, each to the other's port.
fn cross(lab: &mut Lab, options: [Options; 2]) -> [End; 2] {
    let from = |host: HostId, options: &Options| {
        let local = host.address(Family::V4, 7000);
        options.clone().local_address(local)
    };
    // With the neighbours known, the SYNs leave at once.
    lab.plain(&mode(Mode::Off));
    lab.settle();
    lab.sent();
    let ends = [
        lab.dial_to(CLIENT, (SERVER, 7000), &from(CLIENT, &options[0])),
        lab.dial_to(SERVER, (CLIENT, 7000), &from(SERVER, &options[1])),
    ];
    lab.settle();
    ends
}

#[test]
fn figure_9_handshake_encrypts_with_the_listeners_choice() {
    let mut lab = Lab::new(&Options::new());
    let session = lab.encrypted(&Options::new().teps([Tep::P256, Tep::X25519]));
    assert_eq!((session.tep, session.role), (Tep::X25519, Role::A));
    let sent = lab.sent();
    let expected: [(_, &[u8]); 3] = [
        (CLIENT, &[69, 4, 0x21, 0x23]),
        (SERVER, &[69, 4, 0x01, 0x23]),
        (CLIENT, &[69, 2]),
    ];
    assert_eq!(options_of(&sent[..3]), expected);
    assert!(!sent[3..].iter().any(has_eno));
    assert!(sent[..2].iter().all(|syn| syn.data.is_empty()));
}

#[test]
fn figure_10_listener_without_eno_leaves_plain_tcp() {
    let mut lab = Lab::new(&mode(Mode::Off));
    let reasons = lab.plain(&Options::new());
    assert_eq!(reasons, [Fallback::NotAnswered, Fallback::Disabled]);
    assert!(!lab.sent()[1..].iter().any(has_eno));
}

#[test]
fn figure_11_option_lost_from_the_syn_ack_leaves_plain_tcp() {
    let mut lab = Lab::new(&Options::new());
    lab.net.add_middlebox(rewrite(|segment| {
        if is_syn_ack(segment) {
            segment.header.eno.clear();
        }
    }));
    let reasons = lab.plain(&Options::new());
    assert_eq!(reasons, [Fallback::NotAnswered, Fallback::NotConfirmed]);
    assert!(!lab.sent()[2..].iter().any(has_eno));
}

#[test]
fn figure_12_simultaneous_open_encrypts_with_one_b_bit() {
    let mut lab = Lab::new(&Options::new());
    let a = Options::new().teps([Tep::P256, Tep::X25519]);
    let b = Options::new().teps([Tep::X448, Tep::P256, Tep::X25519]);
    let ends = cross(&mut lab, [a, b.passive_role(true)]);
    let session = lab.check_encrypted(ends);
    assert_eq!((session.tep, session.role), (Tep::P256, Role::A));
    let a: (_, &[u8]) = (CLIENT, &[69, 4, 0x21, 0x23]);
    let b: (_, &[u8]) = (SERVER, &[69, 6, 0x01, 0x23, 0x21, 0x24]);
    assert_eq!(options_of(&lab.sent()[..4]), [a, b, a, b]);
}

#[test]
fn simultaneous_open_encrypts_whichever_segment_is_lost() {
    for lost in 0..10 {
        let mut lab = Lab::new(&Options::new());
        let mut count = 0;
        lab.net.add_middlebox(drop_if(move |segment| {
            count += usize::from(segment.header.source_port == 7000);
            count == lost + 1
        }));
        let ends = cross(&mut lab, [fresh(), fresh().passive_role(true)]);
        lab.check_encrypted(ends);
    }
}

#[test]
fn simultaneous_open_with_equal_b_bits_is_plain() {
    for b in [false, true] {
        let mut lab = Lab::new(&Options::new());
        let ends = cross(&mut lab, [(); 2].map(|()| fresh().passive_role(b)));
        assert_eq!(lab.check_plain(ends), [Fallback::SameRole; 2]);
    }
}

#[test]
fn opener_marks_every_segment_until_it_hears_more_than_a_syn() {
    let mut lab = Lab::warm(&Options::new());
    let client = lab.dial(CLIENT, &Options::new());
    lab.session(client).unwrap();
    lab.net.path(CLIENT, SERVER).loss = 1.0;
    lab.write(client, &pattern(5000));
    lab.net.run_for(Span::from_secs(5));
    let sent = lab.sent();
    assert!(sent.len() > 8 && sent.iter().all(has_eno));
    assert!(sent.iter().all(|segment| segment.emit().len() <= 1514));

    lab.net.path(CLIENT, SERVER).loss = 0.0;
    lab.net.run_for(Span::from_secs(20));
    let server = lab.accept().unwrap();
    assert_eq!(lab.read(server), Ok(pattern(5000)));
    lab.sent();
    lab.check_encrypted([client, server]);
    assert!(!lab.sent().iter().any(has_eno));
}

#[test]
fn stray_segment_during_the_handshake_does_not_downgrade() {
    let mut lab = Lab::new(&Options::new());
    let client = lab.dial(CLIENT, &Options::new());
    let half_open = |net: &mut Network| net.stack(SERVER).usage().half_open == 1;
    assert!(lab.net.run_until(PATIENCE, half_open));
    lab.net.path(CLIENT, SERVER).loss = 1.0;
    lab.settle();
    let syn = lab.sent().remove(0);
    for flags in [Flags::SYN, Flags::ACK] {
        let mut stray = syn.clone();
        stray.header.seq = syn.header.seq.wrapping_add(1 << 30);
        stray.header.flags = flags;
        stray.header.eno.clear();
        lab.net.deliver(SERVER, stray.emit());
        lab.net.run_for(Span::from_secs(1));
    }
    lab.net.path(CLIENT, SERVER).loss = 0.0;
    lab.session(client).unwrap();
    let server = lab.accept().unwrap();
    lab.check_encrypted([client, server]);
}

#[test]
fn contents_and_repeats_of_the_option_in_an_ack_are_ignored() {
    let mut lab = Lab::new(&Options::new());
    lab.net.add_middlebox(rewrite(|segment| {
        if segment.header.eno[..] == EMPTY_ENO {
            set_option(segment, &[69, 4, 0x80, 0x80, 69, 2]);
        }
    }));
    lab.encrypted(&Options::new());
}

#[test]
fn syn_with_an_unusable_option_gets_plain_tcp_and_no_answer() {
    let cases: [(&[u8], _); 5] = [
        (&[69, 3, 0x23, 69, 3, 0x23], Fallback::SeveralOptions),
        (&[69, 5, 0x23, 0x85, 0xa3], Fallback::IllFormed),
        (&[69, 2], Fallback::Vacuous),
        (&[69, 3, 0x7f], Fallback::NoCommonTep),
        (&[253, 5, 0x45, 0x4e, 0x23], Fallback::NotOffered),
    ];
    for (option, reason) in cases {
        let mut lab = Lab::new(&Options::new());
        lab.net.add_middlebox(rewrite(move |segment| {
            if is_syn(segment) {
                set_option(segment, option);
            }
        }));
        assert_eq!(lab.plain(&Options::new())[1], reason);
        assert!(!lab.sent()[1..].iter().any(has_eno));
    }
}

#[test]
fn neither_option_253_nor_fast_open_is_ever_sent() {
    let mut lab = Lab::new(&Options::new());
    let kinds = Rc::new(RefCell::new(BTreeSet::new()));
    for host in [CLIENT, SERVER] {
        let kinds = Rc::clone(&kinds);
        lab.net.steer(host, move |frame| {
            kinds.borrow_mut().extend(option_kinds(frame));
            Some(0)
        });
    }
    lab.encrypted(&Options::new());
    assert!(lab.encrypted(&Options::new()).resumed);
    assert_eq!(kinds.take(), BTreeSet::from([2, 3, 4, 8, 69]));
}

/// The kinds of a frame's TCP options, read from its bytes since a parsed header hides unknown ones.
fn option_kinds(frame: &[u8]) -> Vec<u8> {
    let mut kinds = Vec::new();
    if Segment::parse(frame).is_some() {
        let tcp = &frame[14 + 20..];
        let mut options = &tcp[20..usize::from(tcp[12] >> 4) * 4];
        while let [kind, len, ..] = *options {
            kinds.extend((kind > 1).then_some(kind));
            options = &options[if kind > 1 { len.into() } else { 1 }..];
        }
    }
    kinds
}

#[test]
fn data_in_a_syn_is_discarded_unacknowledged_with_or_without_fast_open() {
    let fast_open = [34, 6, 1, 2, 3, 4];
    for (listening, extra) in [
        (Mode::Prefer, &fast_open[..0]),
        (Mode::Prefer, &fast_open),
        (Mode::Off, &fast_open),
    ] {
        let mut lab = Lab::new(&mode(listening));
        let extra = extra.to_vec();
        lab.net.add_middlebox(rewrite(move |segment| {
            if segment.header.has(Flags::SYN) {
                segment.header.eno.extend(extra.iter().copied());
                segment.data = b"early".to_vec();
            }
        }));
        let ends = lab.open(&Options::new());
        assert_eq!(lab.talk(ends), listening == Mode::Off);
        for pair in lab.sent()[..3].windows(2) {
            assert_eq!(pair[1].header.ack, pair[0].header.seq.wrapping_add(1));
        }
    }
}

#[test]
fn each_init_message_ends_at_its_key_and_is_pushed() {
    let mut lab = Lab::new(&Options::new());
    lab.open(&Options::new());
    let mut sent = lab.sent();
    sent.retain(|segment| !segment.data.is_empty());
    let shape = |s: &Segment| (s.data.len(), s.data[7], s.header.has(Flags::PSH));
    let shapes: Vec<_> = sent.iter().map(shape).collect();
    assert_eq!(shapes, [(79, 79, true), (74, 74, true)]);
}

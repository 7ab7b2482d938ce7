//! What the application may choose, and what it is told.

use std::collections::HashSet;

use crate::lab::*;

#[test]
fn default_listener_takes_every_tep_with_every_cipher() {
    let mut lab = Lab::new(&Options::new());
    for tep in Tep::ALL {
        for cipher in Cipher::ALL {
            let options = Options::new().teps([tep]).ciphers([cipher]);
            for resumed in [false, true] {
                let ends = lab.open(&options);
                let session = lab.check_encrypted(ends);
                assert_eq!((session.tep, session.cipher), (tep, cipher));
                assert_eq!(session.resumed, resumed);
                assert_eq!(session.id.as_bytes()[0], tep.id() | u8::from(resumed) << 7);
                lab.transfer(ends[0], ends[1], &pattern(20_000));
            }
        }
    }
}

#[test]
fn defaults_prefer_x25519_and_the_cpus_fastest_cipher() {
    let session = Lab::new(&Options::new()).encrypted(&Options::new());
    let cipher = match enoline_crypto::cpu_has_aes() {
        true => Cipher::Aes128Gcm,
        false => Cipher::ChaCha20Poly1305,
    };
    assert_eq!((session.tep, session.cipher), (Tep::X25519, cipher));
}

#[test]
fn listeners_order_decides() {
    let listening = Options::new()
        .teps([Tep::X448, Tep::X25519])
        .ciphers([Cipher::Aes256Gcm, Cipher::Aes128Gcm]);
    let session = Lab::new(&listening).encrypted(&Options::new());
    assert_eq!(session.tep, Tep::X448);
    assert_eq!(session.cipher, Cipher::Aes256Gcm);
}

#[test]
fn no_common_cipher_resets_rather_than_falls_back() {
    let mut lab = Lab::new(&Options::new().ciphers([Cipher::Aes256Gcm]));
    let client = lab.dial(CLIENT, &Options::new().ciphers([Cipher::Aes128Gcm]));
    assert_eq!(lab.session(client), Err(Error::Reset));
    let aborts = &lab.stack(SERVER).counters().aborts;
    assert_eq!(aborts.get(Abort::NoCommonCipher), 1);
}

#[test]
fn every_pair_of_modes_encrypts_falls_back_or_fails_as_it_should() {
    use Mode::{Off, Prefer, Require};
    for opening in [Off, Prefer, Require] {
        for listening in [Off, Prefer, Require] {
            let mut lab = Lab::new(&mode(listening));
            let refusal = match (opening, listening) {
                (Off, Require) => Error::Refused,
                (Require, Off) => Error::NotEncrypted(Fallback::NotAnswered),
                (Off, _) | (_, Off) => {
                    lab.plain(&mode(opening));
                    continue;
                }
                _ => {
                    lab.encrypted(&mode(opening));
                    continue;
                }
            };
            let client = lab.dial(CLIENT, &mode(opening));
            assert_eq!(lab.outcome(client), Err(refusal));
            lab.settle();
            assert_eq!(lab.accept(), None);
        }
    }
}

#[test]
fn opener_that_requires_encryption_sends_and_delivers_no_plaintext() {
    let mut lab = Lab::new(&mode(Mode::Off));
    lab.net.add_middlebox(rewrite(|segment| {
        if is_syn_ack(segment) {
            segment.data = TEXT.to_vec();
        }
    }));
    let client = lab.dial(CLIENT, &mode(Mode::Require));
    let mut refusal = Error::WouldBlock;
    lab.net.run_until(PATIENCE, |net| {
        refusal = net.stack(CLIENT).write(client.1, TEXT).unwrap_err();
        refusal != Error::WouldBlock
    });
    assert_eq!(refusal, Error::NotEncrypted(Fallback::NotAnswered));
    assert_eq!(lab.read(client), Err(refusal));
    lab.settle();
    assert!(lab.sent().iter().all(|segment| segment.data.is_empty()));
}

#[test]
fn listener_that_requires_encryption_delivers_no_plaintext() {
    for half_open in [0, 100] {
        let mut lab = Lab::with_server(&mode(Mode::Require), |c| c.limits.half_open = half_open);
        lab.net.add_middlebox(rewrite(|segment| {
            if is_syn_ack(segment) {
                segment.header.eno.clear();
            }
        }));
        let client = lab.dial(CLIENT, &Options::new());
        lab.session(client).unwrap_err();
        lab.write(client, TEXT);
        assert_eq!(lab.outcome(client), Err(Error::Reset));
        assert_eq!(lab.accept(), None);
        assert_eq!(lab.stack(SERVER).usage().connections, 0);
    }
}

#[test]
fn each_listener_has_its_own_policy() {
    let mut lab = Lab::new(&mode(Mode::Require));
    lab.encrypted(&fresh());
    lab.stack(SERVER).listen(81, &mode(Mode::Off)).unwrap();
    let client = lab.dial_to(CLIENT, (SERVER, 81), &fresh());
    let plain = Error::NotEncrypted(Fallback::NotAnswered);
    assert_eq!(lab.session(client), Err(plain));
}

#[test]
fn longest_prefix_sets_the_policy_at_either_end() {
    let listening = Options::new()
        .encryption_for("10.0.0.0/8".parse().unwrap(), &mode(Mode::Require))
        .encryption_for("10.0.0.1/32".parse().unwrap(), &mode(Mode::Off));
    let mut lab = Lab::new(&listening);
    assert_eq!(lab.plain(&Options::new())[1], Fallback::Disabled);
    let plain = lab.dial(THIRD, &mode(Mode::Off));
    assert_eq!(lab.outcome(plain), Err(Error::Refused));
    let x448 = Options::new().teps([Tep::X448]);
    let opening = mode(Mode::Off).encryption_for("10.0.0.2/32".parse().unwrap(), &x448);
    let encrypted = lab.dial(THIRD, &opening);
    assert_eq!(lab.session(encrypted).unwrap().tep, Tep::X448);
}

#[test]
fn a_bit_reaches_the_peer_and_mandatory_mode_needs_it() {
    use Awareness::{Mandatory, Off, On};
    for opening in [Off, On, Mandatory] {
        for listening in [Off, On, Mandatory] {
            let mut lab = Lab::new(&Options::new().awareness(listening));
            let options = Options::new().awareness(opening);
            match (opening, listening) {
                (Mandatory, Off) => assert_eq!(lab.plain(&options)[0], Fallback::PeerNotAware),
                (Off, Mandatory) => assert_eq!(lab.plain(&options)[1], Fallback::PeerNotAware),
                _ => {
                    for resumed in [false, true] {
                        let ends = lab.open(&options);
                        assert_eq!(lab.check_encrypted(ends).resumed, resumed);
                        let seen = ends.map(|end| lab.session(end).unwrap().peer_aware);
                        assert_eq!(seen, [listening != Off, opening != Off]);
                    }
                }
            }
        }
    }
}

#[test]
fn session_id_is_an_error_until_there_is_one_and_never_repeats() {
    let mut lab = Lab::with_server(&Options::new(), |c| c.keys.key_reuse = Span::from_secs(120));
    let (_, socket) = lab.dial(THIRD, &fresh());
    let early = lab.stack(THIRD).session(socket);
    assert_eq!(early, Err(Error::NotEstablished));
    lab.settle();
    lab.accept();
    let options = |round| Options::new().resume(round % 2 == 0);
    let ids: HashSet<_> = (0..20).map(|n| lab.encrypted(&options(n)).id).collect();
    assert_eq!(ids.len(), 20);
}

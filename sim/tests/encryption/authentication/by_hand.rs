//! The exchange written out from `docs/authentication.md`, which holds the code to that page.

use enoline_crypto::{Extract, Secret, SigningKey, sha256, verify_signature};

use super::interference::overhear;
use super::*;

/// Both SYNs' options, with the a bit and the default TEPs.
const TRANSCRIPT: [u8; 11] = [69, 7, 2, 0x21, 0x22, 0x24, 0x23, 69, 4, 3, 0x23];
pub const ACCEPTED: [u8; 4] = [3, 0, 1, 0];

fn hmac(key: &[u8], text: &[u8]) -> [u8; 32] {
    let mut mac = Extract::new(key);
    mac.update(text);
    *mac.finish().expose()
}

fn statement(lab: &mut Lab, end: End, role: &[u8]) -> Vec<u8> {
    let id = lab.session(end).unwrap().id;
    [b"enoline auth 1 proof", role, id.as_bytes(), &TRANSCRIPT].concat()
}

fn hello(flags: u8, field: &[u8; 32]) -> Vec<u8> {
    [&b"ENOa\x01"[..], &[1, 0, 45, flags, 11], &TRANSCRIPT, field].concat()
}

fn signed_text(root: &[u8; 32]) -> Vec<u8> {
    [&b"enoline auth 1 batch"[..], root].concat()
}

#[test]
fn a_psk_is_proved_as_documented() {
    let mut lab = Lab::new(&shared(7));
    let (end, heard) = overhear(&mut lab);
    let key = hmac(b"enoline auth 1 psk", &[7; 32]);
    let [ours, theirs] = [b"A", b"B"].map(|role| hmac(&key, &statement(&mut lab, end, role)));
    assert_eq!(heard, hello(1, &theirs));
    lab.write(end, &[&hello(1, &ours)[..], TEXT].concat());
    lab.settle();
    let server = lab.accept().unwrap();
    assert_eq!(lab.read(server).unwrap(), TEXT);
}

#[test]
fn identities_are_proved_as_documented_a_byte_at_a_time() {
    let mut lab = Lab::new(&mutual_server());
    let (end, heard) = overhear(&mut lab);
    let [ours, theirs] = [b"A", b"B"].map(|role| sha256(&[&[0], &statement(&mut lab, end, role)]));
    let server_key = *key(SERVER_KEY).public_key().as_bytes();
    let start = [&hello(2 | 8 | 16, &server_key)[..], &[2, 0, 65]].concat();
    let (signature, sides) = heard.strip_prefix(&start[..]).unwrap().split_at(64);
    let signature = signature.try_into().unwrap();
    assert!(verify_signature(&server_key, &signed_text(&theirs), signature) && sides == [0]);

    let (left, right) = ([0xaa; 32], [0xbb; 32]);
    let root = sha256(&[&[1], &sha256(&[&[1], &left, &ours]), &right]);
    let key = SigningKey::from_seed(&Secret::new([CLIENT_KEY; 32]));
    let (hello, signature) = (hello(2 | 8, &key.public()), key.sign(&signed_text(&root)));
    let proof = [&[2, 0, 129][..], &signature, &[0b01], &left, &right].concat();
    for byte in [&hello[..], &proof, &ACCEPTED].concat() {
        assert_eq!(lab.accept(), None);
        lab.write(end, &[byte]);
        lab.settle();
    }
    assert_eq!(lab.read(end).unwrap(), ACCEPTED);
    let server = lab.accept().unwrap();
    assert_eq!(lab.session(server).unwrap().peer, known_as(CLIENT_KEY));
}

#[test]
fn naming_a_trusted_key_proves_nothing() {
    let client_key = *key(CLIENT_KEY).public_key().as_bytes();
    let unsigned = [&[2, 0, 65][..], &[0; 65]].concat();
    for (sequel, error) in [
        (&ACCEPTED[..], "malformed_message"),
        (&unsigned, "bad_signature"),
    ] {
        let mut lab = Lab::new(&trusting(&[CLIENT_KEY]));
        let (end, _) = overhear(&mut lab);
        lab.write(end, &[&hello(2, &client_key)[..], sequel].concat());
        assert_eq!(lab.server_failures(), [error]);
    }
}

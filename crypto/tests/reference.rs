//! Each primitive against a second, independent implementation.

use aes_gcm::aead::{Aead as _, KeyInit, Payload};
use enoline_crypto::{Aead, BadTag, Cipher, Extract, Group, KeyPair, Prf};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GUARD: u8 = 0xa5;

fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(8548),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn both_paths(cipher: Cipher, key: &[u8; 32]) -> [Aead; 2] {
    let key = &key[..cipher.key_len()];
    [Aead::new(cipher, key), Aead::portable(cipher, key)]
}

fn reference_seal(cipher: Cipher, key: &[u8; 32], nonce: &[u8; 12], payload: Payload) -> Vec<u8> {
    match cipher {
        Cipher::Aes128Gcm => aes_gcm::Aes128Gcm::new_from_slice(&key[..16])
            .unwrap()
            .encrypt(nonce.into(), payload),
        Cipher::Aes256Gcm => aes_gcm::Aes256Gcm::new(key.into()).encrypt(nonce.into(), payload),
        Cipher::ChaCha20Poly1305 => {
            chacha20poly1305::ChaCha20Poly1305::new(key.into()).encrypt(nonce.into(), payload)
        }
        _ => panic!("no reference for {cipher}"),
    }
    .unwrap()
}

/// Seals and opens `msg` at `offset` in a buffer whose other bytes must not change.
fn check_round_trip(key: &[u8; 32], nonce: &[u8; 12], aad: &[u8], msg: &[u8], offset: usize) {
    let framed = |bytes: &[u8]| [&[GUARD; 64][..offset], bytes, &[GUARD; 64]].concat();
    let place = offset..offset + msg.len();
    for cipher in Cipher::ALL {
        let expected = reference_seal(cipher, key, nonce, Payload { msg, aad });
        let (ciphertext, expected_tag) = expected.split_at(msg.len());
        for mut aead in both_paths(cipher, key) {
            // A key that has had many long frames may move to other code.
            for _ in 0..offset % 8 {
                aead.seal(nonce, aad, &mut [0; 1500]);
            }
            let mut buffer = framed(msg);
            let tag = aead.seal(nonce, aad, &mut buffer[place.clone()]);
            assert_eq!(tag, expected_tag, "{cipher}, {} bytes", msg.len());
            assert_eq!(buffer, framed(ciphertext));
            assert_eq!(
                aead.open(nonce, aad, &mut buffer[place.clone()], &tag),
                Ok(())
            );
            assert_eq!(buffer, framed(msg));
        }
    }
}

#[test]
fn every_length_up_to_a_segment_and_the_largest_frames_match_the_reference() {
    let msg: Vec<u8> = (0..65_536u32).map(|n| (n % 251) as u8).collect();
    for len in (0..=1600).chain(65_515..=65_536) {
        check_round_trip(&[3; 32], &[5; 12], &[0, 1, 2], &msg[..len], len % 61);
    }
}

#[test]
fn a_key_can_be_wiped_and_replaced_by_one_of_any_cipher() {
    for mut aead in both_paths(Cipher::Aes256Gcm, &[1; 32]) {
        for cipher in Cipher::ALL {
            aead.set_key(cipher, &[2; 32][..cipher.key_len()]);
            let tag = aead.seal(&[0; 12], &[], &mut []);
            let empty = Payload::from(&[][..]);
            assert_eq!(tag[..], reference_seal(cipher, &[2; 32], &[0; 12], empty));
            aead.wipe();
            assert_eq!(aead.open(&[0; 12], &[], &mut [], &tag), Err(BadTag));
        }
    }
}

#[test]
#[should_panic(expected = "sealing needs a key")]
fn sealing_without_a_key_panics_rather_than_send_plaintext() {
    Aead::default().seal(&[0; 12], &[], &mut [1]);
}

#[test]
#[should_panic(expected = "wrong key length")]
fn a_short_key_is_never_read_past_its_end() {
    Aead::new(Cipher::Aes256Gcm, &[0; 16]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn both_paths_match_the_reference_at_any_alignment(
        key: [u8; 32],
        nonce: [u8; 12],
        aad in vec(any::<u8>(), 0..70),
        msg in vec(any::<u8>(), 0..5000),
        offset in 0..64usize,
    ) {
        check_round_trip(&key, &nonce, &aad, &msg, offset);
    }

    #[test]
    fn any_flipped_bit_fails_and_leaves_no_plaintext(
        key: [u8; 32],
        msg in vec(any::<u8>(), 1..300),
        part in 0..4usize,
        bit: usize,
    ) {
        for mut aead in Cipher::ALL.into_iter().flat_map(|cipher| both_paths(cipher, &key)) {
            let (mut nonce, mut aad, mut data) = ([9; 12], [1, 2, 3], msg.clone());
            let mut tag = aead.seal(&nonce, &aad, &mut data);
            let parts = [&mut nonce[..], &mut aad, &mut data, &mut tag];
            parts[part][bit / 8 % parts[part].len()] ^= 1 << (bit % 8);
            prop_assert_eq!(aead.open(&nonce, &aad, &mut data, &tag), Err(BadTag));
            prop_assert!(data.iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn x25519_matches_dalek(private: [u8; 32], peer: [u8; 32]) {
        use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};
        let pair = KeyPair::from_private(Group::X25519, &private).unwrap();
        prop_assert_eq!(pair.public(), x25519(private, X25519_BASEPOINT_BYTES));
        let shared = pair.agree(&peer).unwrap();
        prop_assert_eq!(shared.expose(), x25519(private, peer));
    }

    #[test]
    fn hkdf_in_pieces_matches_ring(
        salt in vec(any::<u8>(), 0..100),
        input in vec(vec(any::<u8>(), 0..100), 0..4),
        info: ([u8; 1], [u8; 16]),
        len in 1..100usize,
    ) {
        struct Len(usize);
        impl ring::hkdf::KeyType for Len {
            fn len(&self) -> usize {
                self.0
            }
        }
        let info = [&info.0[..], &info.1];
        let mut extract = Extract::new(&salt);
        input.iter().for_each(|piece| extract.update(piece));
        let (mut ours, mut expected) = (vec![0; len], vec![0; len]);
        Prf::new(&extract.finish()).expand(&info, &mut ours);

        let key = ring::hkdf::Salt::new(ring::hkdf::HKDF_SHA256, &salt).extract(&input.concat());
        key.expand(&info, Len(len)).unwrap().fill(&mut expected).unwrap();
        prop_assert_eq!(ours, expected);
    }
}

//! Key agreement, and the checks of RFC 8548 §5 on a peer's key.

use enoline_crypto::{BadKey, Group, KeyPair, Random};

fn pair(group: Group) -> KeyPair {
    KeyPair::from_random(group, &mut Random::from_seed([1; 32]))
}

fn refuses(group: Group, peer: &[u8]) -> bool {
    pair(group).agree(peer).err() == Some(BadKey)
}

/// The compressed point with a small x coordinate.
fn point(group: Group, x: u8) -> Vec<u8> {
    let mut point = vec![0; group.public_len()];
    point[0] = 2;
    point[group.public_len() - 1] = x;
    point
}

#[test]
fn two_new_pairs_agree() {
    for group in Group::ALL {
        let (a, b) = (KeyPair::generate(group), KeyPair::generate(group));
        assert_ne!(a.public(), b.public());
        let (ab, ba) = (a.agree(b.public()).unwrap(), b.agree(a.public()).unwrap());
        assert_eq!(ab.expose(), ba.expose());
    }
}

#[test]
fn keys_of_the_wrong_length_are_refused() {
    for group in Group::ALL {
        let good = pair(group).public().to_vec();
        assert!(refuses(group, &[]));
        assert!(refuses(group, &good[..good.len() - 1]));
        assert!(refuses(group, &[&good[..], &[0]].concat()));
        assert!(KeyPair::from_private(group, &[1; 31]).is_err());
    }
}

#[test]
fn points_that_force_a_zero_secret_are_refused() {
    for group in [Group::X25519, Group::X448] {
        for u in [0, 1] {
            let mut peer = vec![0; group.public_len()];
            peer[0] = u;
            assert!(refuses(group, &peer), "{group}, u = {u}");
        }
    }
}

#[test]
fn nist_points_must_be_compressed_finite_and_in_range() {
    for group in [Group::P256, Group::P521] {
        let mut peer = pair(group).public().to_vec();
        for form in [0, 1, 4, 6, 7, 0x30] {
            peer[0] = form;
            assert!(refuses(group, &peer), "{group}, form {form}");
        }
        assert!(refuses(group, &[0]));
    }
    // x = p would reduce to 0, which is on both curves.
    let p256 = "02ffffffff00000001000000000000000000000000ffffffffffffffffffffffff";
    assert!(refuses(Group::P256, &hex::decode(p256).unwrap()));
    assert!(refuses(Group::P521, &[&[2, 1][..], &[0xff; 65]].concat()));
}

#[test]
fn nist_points_off_the_curve_are_refused() {
    // The least x for which x³ - 3x + b is not a square.
    assert!(refuses(Group::P256, &point(Group::P256, 1)));
    assert!(refuses(Group::P521, &point(Group::P521, 3)));
}

#[test]
fn nist_secrets_keep_their_leading_zeros() {
    for (group, x) in [(Group::P256, 5), (Group::P521, 1)] {
        let one = KeyPair::from_private(group, &point(group, 1)[1..]).unwrap();
        let peer = point(group, x);
        assert_eq!(one.agree(&peer).unwrap().expose(), &peer[1..]);
    }
}

#[test]
fn debug_output_holds_no_key() {
    let pair = pair(Group::X25519);
    let shared = pair.agree(pair.public()).unwrap();
    assert_eq!(
        format!("{pair:?} {shared:?}"),
        "KeyPair(X25519) SharedSecret { bytes: Secret<66>, len: 32 }"
    );
}

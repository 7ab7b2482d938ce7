//! RFC 8548 §3.5.

use enoline_crypto::Cipher;

use super::*;

fn keys(role: Role) -> Keys {
    Keys::with_chain(role, Cipher::Aes128Gcm)
}

fn propose(policy: &Policy, keys: &mut Keys) -> Negotiation {
    Negotiation::active(policy, peer(), keys, NOW)
}

fn answer(policy: &Policy, syn: &[u8], keys: &mut Keys) -> Negotiation {
    Negotiation::passive(policy, peer(), seen(syn), keys, NOW)
}

/// The first resumption suboption that the host with this original role sends.
fn suboption(role: Role) -> Vec<u8> {
    propose(&with_teps(&[Tep::X25519]), &mut keys(role)).syn_option()[2..].to_vec()
}

#[test]
fn resuming_options_fit_with_any_nonce_and_a_bit() {
    for nonce_len in [0, 5, 8, 200] {
        for awareness in [Awareness::Off, Awareness::On] {
            let policy = Policy {
                nonce_len,
                awareness,
                ..Policy::default()
            };
            let a = propose(&policy, &mut keys(Role::A));
            let b = answer(&policy, a.syn_option(), &mut keys(Role::B));
            assert!(a.syn_option().len() <= MAX_SYN_OPTION);
            assert_eq!(b.syn_option().len(), 13 + usize::from(nonce_len.min(8)));
            let a = answered(a, b.syn_option()).unwrap();
            assert_eq!((a.is_resumed(), a.tep_byte), (true, 0xa3));
        }
    }
}

#[test]
fn repeated_syn_gets_the_same_answer_though_its_secret_has_gone() {
    let (syn, mut cache) = (wrap(&suboption(Role::A)), keys(Role::B));
    let mut b = answer(&Policy::default(), &syn, &mut cache);
    let first = b.syn_option().to_vec();
    b.on_syn(seen(&syn));
    assert_eq!(b.syn_option(), first);
    assert!(b.resumed_chain().is_some());
    assert_eq!(
        answer(&Policy::default(), &syn, &mut cache).resumed_chain(),
        None
    );
}

#[test]
fn cache_miss_becomes_a_fresh_exchange_and_the_proposer_is_told() {
    let mut cache = keys(Role::A);
    let mut a = propose(&Policy::default(), &mut cache);
    assert!(!a.withdraw());
    assert_eq!(Form::of(seen(a.syn_option())), None);
    let b = passive(&Policy::default(), a.syn_option());
    assert_eq!(b.syn_option(), option("01 23"));
    assert!(
        !a.on_syn_ack(seen(b.syn_option()), &mut cache)
            .unwrap()
            .is_resumed()
    );
    assert_eq!(cache.declined.len(), 1);
}

#[test]
fn spare_room_beside_a_proposal_offers_another_tep() {
    let a = propose(&Policy::default(), &mut keys(Role::A));
    let b = answer(&with_teps(&[Tep::P256]), a.syn_option(), &mut keys(Role::B));
    assert_eq!(answered(a, b.syn_option()).unwrap().tep, Tep::P256);
}

#[test]
fn listener_resumes_only_what_its_policy_and_the_chain_allow() {
    let offer = suboption(Role::A);
    let other_tep = [&[0xa1], &offer[1..]].concat();
    let other_cipher = policy(|p| p.ciphers.retain(|cipher| *cipher != Cipher::Aes128Gcm));
    for (policy, offer, reply) in [
        (policy(|p| p.no_resume = true), &offer[..], "01 23"),
        (other_cipher, &offer, "01 23"),
        (Policy::default(), &other_tep, "01 21"),
        (Policy::default(), &offer[..9], "01 23"),
        (Policy::default(), &suboption(Role::B), "01 23"),
    ] {
        let b = answer(&policy, &wrap(offer), &mut keys(Role::B));
        assert_eq!(b.syn_option(), option(reply));
    }
}

#[test]
fn suboption_with_a_length_byte_resumes() {
    let offer = wrap(&[&[0x80 + 16], &suboption(Role::A)[..], &[0x21]].concat());
    assert!(
        answer(&Policy::default(), &offer, &mut keys(Role::B))
            .resumed_chain()
            .is_some()
    );
}

#[test]
fn long_nonce_or_second_proposal_voids_the_tep() {
    let offer = suboption(Role::A);
    for offer in [
        [&offer[..], &[0]].concat(),
        [&[0x80 + 16], &offer[..], &offer].concat(),
    ] {
        let b = answer(&Policy::default(), &wrap(&offer), &mut keys(Role::B));
        assert_eq!(b.fallback(), Some(Fallback::NoCommonTep));
    }
}

#[test]
fn reply_with_the_wrong_half_is_ignored() {
    let reflected = suboption(Role::A);
    let outcome = |before: &[u8]| {
        let a = propose(&Policy::default(), &mut keys(Role::A));
        answered(a, &wrap(&[before, &reflected].concat())).map(|agreement| agreement.tep)
    };
    assert_eq!(outcome(&[0x01]), Err(Fallback::WrongResumption));
    assert_eq!(outcome(&[0x01, 0x21]), Ok(Tep::P256));
}

#[test]
fn unprompted_resumption_is_a_fresh_offer_only_in_a_simultaneous_open() {
    let from_b = wrap(&[&[0x01], &suboption(Role::B)[..]].concat());
    let refused = answered(active(&Policy::default()), &from_b);
    assert_eq!(refused.unwrap_err(), Fallback::WrongResumption);
    let mut a = active(&Policy::default());
    a.on_syn(seen(&from_b));
    let a = answered(a, &from_b).unwrap();
    assert_eq!((a.is_resumed(), a.tep_byte), (false, 0xa3));
}

#[test]
fn simultaneous_open_resumes_if_the_peers_proposal_matches() {
    let from_b = wrap(&[&[0x01], &suboption(Role::B)[..]].concat());
    let mut a = propose(&Policy::default(), &mut keys(Role::A));
    a.on_syn(seen(&from_b));
    assert!(answered(a, &from_b).unwrap().is_resumed());
}

#[test]
fn simultaneous_open_between_our_own_hosts_encrypts_whatever_is_cached() {
    let a = propose(&Policy::default(), &mut keys(Role::A));
    let b = propose(&policy(|p| p.passive_role = true), &mut keys(Role::A));
    for end in simultaneous(a, b).map(Result::unwrap) {
        assert_eq!((end.is_resumed(), end.tep_byte), (false, 0x23));
    }
}

#[test]
fn no_resume_proposes_nothing() {
    let a = propose(&policy(|p| p.no_resume = true), &mut keys(Role::A));
    assert_eq!(a.syn_option(), option("21 22 24 23"));
}

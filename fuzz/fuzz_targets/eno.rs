//! ENO options through both ends of a negotiation, each genuine, altered or arbitrary.

#![no_main]

mod pair;

use arbitrary::{Result, Unstructured};
use enoline_crypto::Cipher;
use enoline_protocol::eno::{Awareness, Form, KIND, MAX_SYN_OPTION, Negotiation, Policy, Role};
use pair::{Keys, NOW, peer, seen};

/// The most that an option holds after its kind and length.
const MAX_BODY: usize = 38;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let _ = negotiate(&mut Unstructured::new(script));
});

fn negotiate(script: &mut Unstructured) -> Result<()> {
    let chain = script.arbitrary::<bool>()?.then_some(Cipher::Aes128Gcm);
    let [mut keys_a, mut keys_b] = [Role::A, Role::B].map(|role| Keys::new(role, chain));
    let (policy_a, policy_b) = (policy(script)?, policy(script)?);
    let mut a = Negotiation::active(&policy_a, peer(), &mut keys_a.client, NOW);
    let syn = alter(a.syn_option(), script)?;
    let mut b = Negotiation::passive(&policy_b, peer(), seen(&syn), &mut keys_b.client, NOW);
    if let Some(form) = Form::of(seen(&syn)) {
        let from_cookie =
            Negotiation::from_form(&policy_b, peer(), Form::from_bits(form.bits()).unwrap());
        assert_eq!(from_cookie.syn_option(), b.syn_option());
    }
    let [repeated, crossed]: [bool; 2] = script.arbitrary()?;
    for (end, another_syn) in [(&mut b, repeated), (&mut a, crossed)] {
        if another_syn {
            end.on_syn(seen(&alter(&syn, script)?));
        }
        assert!(end.syn_option().len() <= MAX_SYN_OPTION);
    }
    let syn_ack = alter(b.syn_option(), script)?;
    let untouched = syn == a.syn_option() && syn_ack == b.syn_option();
    let outcomes = (
        a.on_syn_ack(seen(&syn_ack), &mut keys_a.client),
        b.on_ack(true),
    );
    // When SYNs cross, the transcript has the peer's SYN and not its SYN-ACK.
    if let (Ok(a), Ok(b)) = outcomes
        && !crossed
    {
        // Tampering can give both ends role B and one transcript, which is why roles are exposed.
        let agree = a.transcript() == b.transcript() && a.role != b.role;
        assert_eq!(agree, untouched);
    }
    Ok(())
}

fn policy(script: &mut Unstructured) -> Result<Policy> {
    let mut policy = Policy {
        passive_role: script.ratio(1, 8)?,
        awareness: *script.choose(&[Awareness::Off, Awareness::On, Awareness::Mandatory])?,
        no_resume: script.arbitrary()?,
        nonce_len: script.int_in_range(0..=8)?,
        ..Policy::default()
    };
    policy.teps.truncate(script.int_in_range(1..=4)?);
    Ok(policy)
}

/// `option` with a stretch of its body replaced. TCP's parser vouches for the kind and length.
fn alter(option: &[u8], script: &mut Unstructured) -> Result<Vec<u8>> {
    let mut body = option.get(2..).unwrap_or_default().to_vec();
    let start = script.int_in_range(0..=body.len())?;
    let end = script.int_in_range(start..=body.len())?;
    let len = script.int_in_range(0..=MAX_BODY)?.min(script.len());
    body.splice(start..end, script.bytes(len)?.iter().copied());
    body.truncate(MAX_BODY);
    Ok([&[KIND, body.len() as u8 + 2][..], &body].concat())
}

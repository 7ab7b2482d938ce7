//! Ed25519 signatures (RFC 8032), and the hash that they are taken over.

use std::fmt;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use sha2::{Digest, Sha256};

use crate::Secret;

/// An Ed25519 private key. AWS-LC wipes it on drop.
pub struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    /// The key that `seed` expands to.
    pub fn from_seed(seed: &Secret<32>) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed.expose()).expect("any 32 bytes are a seed"))
    }

    /// The public half.
    pub fn public(&self) -> [u8; 32] {
        let bytes = self.0.public_key().as_ref();
        bytes.try_into().expect("a public key has 32 bytes")
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        let signature = self.0.sign(message);
        let bytes = signature.as_ref();
        bytes.try_into().expect("a signature has 64 bytes")
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").finish_non_exhaustive()
    }
}

/// Whether the holder of `public` signed `message`.
pub fn verify_signature(public: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    let key = UnparsedPublicKey::new(&ED25519, public);
    key.verify(message, signature).is_ok()
}

/// SHA-256 of all the `parts`, joined.
pub fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update(part);
    }
    hash.finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_agree_with_ring() {
        use ring::signature::{Ed25519KeyPair, KeyPair};
        let ours = SigningKey::from_seed(&Secret::new([9; 32]));
        let theirs = Ed25519KeyPair::from_seed_unchecked(&[9; 32]).unwrap();
        assert_eq!(ours.public(), theirs.public_key().as_ref());
        assert_eq!(ours.sign(b"text"), theirs.sign(b"text").as_ref());
    }

    #[test]
    fn a_signature_fits_only_its_message_and_key() {
        let [key, other] = [1, 2].map(|byte| SigningKey::from_seed(&Secret::new([byte; 32])));
        let signature = key.sign(b"text");
        assert!(verify_signature(&key.public(), b"text", &signature));
        assert!(!verify_signature(&key.public(), b"next", &signature));
        assert!(!verify_signature(&other.public(), b"text", &signature));
    }
}

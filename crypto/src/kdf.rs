//! HKDF with SHA-256 (RFC 5869), on the stack. The hash states wipe themselves on drop.

use std::fmt;

use hkdf::Hkdf;
use hmac::digest::FixedOutput;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Secret;

/// HKDF-Extract over input that arrives in pieces.
///
/// That is one HMAC. The `hkdf` crate's own form would also key a [`Prf`], wanted or not.
#[derive(Clone)]
pub struct Extract(Hmac<Sha256>);

impl Extract {
    /// Starts an extraction.
    pub fn new(salt: &[u8]) -> Self {
        Self(Hmac::new_from_slice(salt).expect("HMAC takes a key of any length"))
    }

    /// Adds keying material.
    pub fn update(&mut self, input: &[u8]) {
        self.0.update(input);
    }

    /// The pseudorandom key.
    pub fn finish(self) -> Secret<32> {
        let mut key = Secret::zero();
        self.0.finalize_into(key.expose_mut().into());
        key
    }
}

/// HKDF-Expand under one key. Keying costs two SHA-256 blocks, and each 32 bytes of output two
/// more, so keep a `Prf` for all that one key derives.
#[derive(Clone)]
pub struct Prf(Hkdf<Sha256>);

impl Prf {
    /// Computes the HMAC state for `key`.
    #[inline]
    pub fn new(key: &Secret<32>) -> Self {
        Self(Hkdf::from_prk(key.expose()).expect("the key is as long as the hash"))
    }

    /// Fills `out` for the label made of all the parts of `info`.
    ///
    /// # Panics
    /// If `out` is longer than HKDF's limit of 8,160 bytes.
    #[inline]
    pub fn expand(&self, info: &[&[u8]], out: &mut [u8]) {
        let result = self.0.expand_multi_info(info, out);
        result.expect("HKDF gives at most 8,160 bytes");
    }

    /// Like [`Prf::expand`], straight into a secret.
    #[inline]
    pub fn derive<const N: usize>(&self, info: &[&[u8]]) -> Secret<N> {
        let mut out = Secret::zero();
        self.expand(info, out.expose_mut());
        out
    }
}

impl fmt::Debug for Extract {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Extract").finish_non_exhaustive()
    }
}

impl fmt::Debug for Prf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prf").finish_non_exhaustive()
    }
}

//! Every cipher on every CPU, through ring.

#![allow(unsafe_code, reason = "ring has no way to wipe a key")]

use std::mem::{self, MaybeUninit};

use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroize;

use super::Cipher;

// Overwriting the key is a full wipe only while it owns nothing elsewhere.
const _: () = assert!(!mem::needs_drop::<LessSafeKey>());

pub(super) struct Key {
    /// Initialised while `keyed`.
    key: MaybeUninit<LessSafeKey>,
    keyed: bool,
}

impl Key {
    pub(super) fn set(&mut self, cipher: Cipher, key: &[u8]) {
        let algorithm = match cipher {
            Cipher::Aes128Gcm => &aead::AES_128_GCM,
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        };
        // A shorter key would not cover the whole of the last one.
        self.wipe();
        let key = UnboundKey::new(algorithm, key).expect("wrong key length");
        self.key.write(LessSafeKey::new(key));
        self.keyed = true;
    }

    pub(super) fn wipe(&mut self) {
        if mem::take(&mut self.keyed) {
            self.key.zeroize();
        }
    }

    pub(super) fn seal(
        &self,
        nonce: &[u8; 12],
        aad: &[u8],
        data: &mut [u8],
        tag: &mut [u8; 16],
    ) -> bool {
        let nonce = Nonce::assume_unique_for_key(*nonce);
        self.get().is_some_and(|key| {
            key.seal_in_place_separate_tag(nonce, Aad::from(aad), data)
                .map(|made| tag.copy_from_slice(made.as_ref()))
                .is_ok()
        })
    }

    pub(super) fn open(
        &self,
        nonce: &[u8; 12],
        aad: &[u8],
        data: &mut [u8],
        tag: &[u8; 16],
    ) -> bool {
        let nonce = Nonce::assume_unique_for_key(*nonce);
        self.get().is_some_and(|key| {
            key.open_in_place_separate_tag(nonce, Aad::from(aad), (*tag).into(), data, 0..)
                .is_ok()
        })
    }

    fn get(&self) -> Option<&LessSafeKey> {
        // SAFETY: `keyed` is set only once the key is written, and cleared before it is wiped.
        self.keyed.then(|| unsafe { self.key.assume_init_ref() })
    }
}

impl Default for Key {
    fn default() -> Self {
        Self {
            key: MaybeUninit::uninit(),
            keyed: false,
        }
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.wipe();
    }
}

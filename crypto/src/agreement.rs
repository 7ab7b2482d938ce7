//! Diffie-Hellman on the four curves of RFC 8548 §5, with its checks on the peer's key.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey};
use aws_lc_rs::encoding::{AsBigEndian, EcPublicKeyCompressedBin};
use subtle::ConstantTimeEq;

use crate::names::{self, UnknownName};
use crate::{Random, Secret};

const X448_LEN: usize = 56;
const MAX_SECRET_LEN: usize = 66;

/// A curve for key agreement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Group {
    /// NIST P-256.
    P256,
    /// NIST P-521.
    P521,
    /// Curve25519 (RFC 7748).
    X25519,
    /// Curve448 (RFC 7748).
    X448,
}

impl Group {
    /// Every group, in the order of their discriminants.
    pub const ALL: [Self; 4] = [Self::P256, Self::P521, Self::X25519, Self::X448];
    /// The largest [`Group::public_len`].
    pub const MAX_PUBLIC_LEN: usize = Self::P521.public_len();

    /// The usual name.
    pub const fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P521 => "P-521",
            Self::X25519 => "X25519",
            Self::X448 => "X448",
        }
    }

    /// The bytes in a public key: a compressed point on the NIST curves, with no length prefix.
    pub const fn public_len(self) -> usize {
        self.secret_len() + self.is_nist() as usize
    }

    /// The bytes in a private key, and in a shared secret.
    const fn secret_len(self) -> usize {
        match self {
            Self::P256 | Self::X25519 => 32,
            Self::P521 => MAX_SECRET_LEN,
            Self::X448 => X448_LEN,
        }
    }

    const fn is_nist(self) -> bool {
        matches!(self, Self::P256 | Self::P521)
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Group {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        names::parse("key agreement", text, &Self::ALL, Self::name)
    }
}

/// A key of the wrong length or form, off its curve, or one that forces the shared secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key is not valid on its curve")]
pub struct BadKey;

/// A private key with its public key. It can agree any number of times, on any thread.
pub struct KeyPair {
    group: Group,
    private: Private,
    public: [u8; Group::MAX_PUBLIC_LEN],
}

/// Both forms stay put on the heap, so moving a pair leaves no copy. AWS-LC wipes what it frees.
enum Private {
    AwsLc(PrivateKey),
    X448(Box<Secret<X448_LEN>>),
}

impl KeyPair {
    /// A new pair from the operating system's random source.
    pub fn generate(group: Group) -> Self {
        Self::from_random(group, &mut Random::new())
    }

    /// A new pair from `random`, which keeps no trace of it.
    pub fn from_random(group: Group, random: &mut Random) -> Self {
        let mut buffer = Secret::<MAX_SECRET_LEN>::zero();
        let private = &mut buffer.expose_mut()[..group.secret_len()];
        // A draw beyond a NIST curve's order is refused, at most once in 2³² tries.
        for _ in 0..8 {
            random.fill_secret(private);
            if group == Group::P521 {
                private[0] &= 1;
            }
            if let Ok(pair) = Self::from_private(group, private) {
                return pair;
            }
        }
        panic!("cannot make a {group} key: AWS-LC refuses every candidate; check free memory");
    }

    /// The pair for a given private key: a full-width big-endian scalar on the NIST curves, and
    /// RFC 7748's string on the others.
    pub fn from_private(group: Group, private: &[u8]) -> Result<Self, BadKey> {
        let mut public = [0; Group::MAX_PUBLIC_LEN];
        let out = &mut public[..group.public_len()];
        let private = match group {
            Group::P256 => Private::aws_lc(&agreement::ECDH_P256, private, out),
            Group::P521 => Private::aws_lc(&agreement::ECDH_P521, private, out),
            Group::X25519 => Private::aws_lc(&agreement::X25519, private, out),
            Group::X448 => Private::x448(private, out),
        }?;
        Ok(Self {
            group,
            private,
            public,
        })
    }

    /// The pair's curve.
    pub fn group(&self) -> Group {
        self.group
    }

    /// The public key, [`Group::public_len`] bytes long.
    pub fn public(&self) -> &[u8] {
        &self.public[..self.group.public_len()]
    }

    /// Checks the peer's public key and computes the shared secret.
    pub fn agree(&self, peer: &[u8]) -> Result<SharedSecret, BadKey> {
        // AWS-LC would also take DER and uncompressed points, which RFC 8548 §5 rules out.
        let well_formed = peer.len() == self.group.public_len()
            && (!self.group.is_nist() || matches!(peer[0], 2 | 3));
        if !well_formed {
            return Err(BadKey);
        }
        let shared = match &self.private {
            Private::AwsLc(key) => {
                let peer = UnparsedPublicKey::new(key.algorithm(), peer);
                agreement::agree(key, peer, BadKey, |bytes| Ok(SharedSecret::new(bytes)))?
            }
            Private::X448(key) => {
                let peer = peer.try_into().map_err(|_| BadKey)?;
                SharedSecret::new(Secret::new(crrl::x448::x448(peer, key.expose())).expose())
            }
        };
        // RFC 7748 §6. On the NIST curves, zero is an ordinary coordinate.
        if !self.group.is_nist() && shared.is_zero() {
            return Err(BadKey);
        }
        Ok(shared)
    }
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyPair({})", self.group)
    }
}

impl Private {
    fn aws_lc(
        algorithm: &'static agreement::Algorithm,
        private: &[u8],
        public: &mut [u8],
    ) -> Result<Self, BadKey> {
        let key = PrivateKey::from_private_key(algorithm, private).map_err(|_| BadKey)?;
        let point = key.compute_public_key().map_err(|_| BadKey)?;
        if algorithm == &agreement::X25519 {
            public.copy_from_slice(point.as_ref());
        } else {
            let point: EcPublicKeyCompressedBin = point.as_be_bytes().map_err(|_| BadKey)?;
            public.copy_from_slice(point.as_ref());
        }
        Ok(Self::AwsLc(key))
    }

    fn x448(private: &[u8], public: &mut [u8]) -> Result<Self, BadKey> {
        let private: &[u8; X448_LEN] = private.try_into().map_err(|_| BadKey)?;
        let mut key = Box::new(Secret::zero());
        key.expose_mut().copy_from_slice(private);
        public.copy_from_slice(&crrl::x448::x448_base(private));
        Ok(Self::X448(key))
    }
}

/// The result of a key agreement, wiped on drop.
#[derive(Clone, Debug)]
pub struct SharedSecret {
    bytes: Secret<MAX_SECRET_LEN>,
    len: u8,
}

impl SharedSecret {
    /// The secret at the curve's full width, leading zeros included.
    pub fn expose(&self) -> &[u8] {
        &self.bytes.expose()[..usize::from(self.len)]
    }

    fn new(secret: &[u8]) -> Self {
        let mut bytes = Secret::zero();
        bytes.expose_mut()[..secret.len()].copy_from_slice(secret);
        let len = secret.len() as u8;
        Self { bytes, len }
    }

    fn is_zero(&self) -> bool {
        self.bytes.expose().ct_eq(&[0; MAX_SECRET_LEN]).into()
    }
}

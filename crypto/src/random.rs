//! Random bytes for keys and nonces.

use std::fmt;

use chacha20::ChaCha20Rng;
use chacha20::rand_core::{Rng, SeedableRng};

use crate::Secret;

/// Bytes drawn between two visits to the operating system's source.
const RESEED_AFTER: usize = 256 * 1024;

/// Fills `out` from the operating system, waiting until its source is ready (RFC 8548 §8).
///
/// # Panics
/// If the system has no random source, since nothing could be encrypted safely.
pub fn fill_random(out: &mut [u8]) {
    if let Err(error) = getrandom::fill(out) {
        panic!("cannot read the system's random source: {error}; allow the getrandom system call");
    }
}

/// A ChaCha20 generator that makes one system call per 256 KiB. It must not cross a `fork`.
pub struct Random {
    stream: ChaCha20Rng,
    /// `None` for a generator that must be repeatable.
    until_reseed: Option<usize>,
}

impl Random {
    /// A generator seeded by the operating system.
    pub fn new() -> Self {
        let mut seed = Secret::zero();
        fill_random(seed.expose_mut());
        Self {
            stream: ChaCha20Rng::from_seed(*seed.expose()),
            until_reseed: Some(RESEED_AFTER),
        }
    }

    /// A generator whose whole output follows from `seed`. For simulations only.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self {
            stream: ChaCha20Rng::from_seed(seed),
            until_reseed: None,
        }
    }

    /// Fills `out`.
    #[inline]
    pub fn fill(&mut self, out: &mut [u8]) {
        if self.until_reseed == Some(0) {
            *self = Self::new();
        }
        self.stream.fill_bytes(out);
        self.until_reseed = self.until_reseed.map(|n| n.saturating_sub(out.len()));
    }

    /// Fills `out` and replaces the generator's key, so that its state no longer reveals `out`.
    pub fn fill_secret(&mut self, out: &mut [u8]) {
        self.fill(out);
        let mut seed = Secret::zero();
        self.fill(seed.expose_mut());
        self.stream = ChaCha20Rng::from_seed(*seed.expose());
    }
}

impl Default for Random {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Random {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Random").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(random: &mut Random) -> [u8; 32] {
        let mut out = [0; 32];
        random.fill(&mut out);
        out
    }

    #[test]
    fn two_generators_differ() {
        assert_ne!(draw(&mut Random::new()), draw(&mut Random::new()));
    }

    #[test]
    fn only_an_unseeded_generator_returns_to_the_system() {
        let after_a_long_run = |until_reseed| {
            let mut random = Random::from_seed([1; 32]);
            random.until_reseed = until_reseed;
            random.fill(&mut vec![0; RESEED_AFTER]);
            draw(&mut random)
        };
        assert_eq!(after_a_long_run(None), after_a_long_run(None));
        assert_ne!(after_a_long_run(None), after_a_long_run(Some(RESEED_AFTER)));
    }

    #[test]
    fn drawing_a_secret_replaces_the_key() {
        let mut random = Random::from_seed([1; 32]);
        random.fill_secret(&mut [0; 32]);
        assert_ne!(random.stream.get_seed(), [1; 32]);
    }
}

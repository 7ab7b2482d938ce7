//! Bytes that wipe themselves.

use std::fmt;

/// `N` secret bytes, wiped on drop and hidden from `Debug`.
#[derive(Clone)]
pub struct Secret<const N: usize>([u8; N]);

impl<const N: usize> Secret<N> {
    /// Takes the bytes. To leave no copy with the caller, fill a [`Secret::zero`] instead.
    #[inline]
    pub const fn new(bytes: [u8; N]) -> Self {
        Self(bytes)
    }

    /// All zeros.
    #[inline]
    pub const fn zero() -> Self {
        Self([0; N])
    }

    /// The bytes.
    #[inline]
    pub fn expose(&self) -> &[u8; N] {
        &self.0
    }

    /// The bytes, to fill in place.
    #[inline]
    pub fn expose_mut(&mut self) -> &mut [u8; N] {
        &mut self.0
    }

    /// Overwrites the bytes with zeros, in a way that the compiler cannot leave out.
    #[inline]
    pub fn wipe(&mut self) {
        self.0 = [0; N];
        zeroize::optimization_barrier(&self.0);
    }

    /// Moves the bytes out and wipes their old place, which a plain move would not.
    #[inline]
    #[must_use]
    pub fn take(&mut self) -> Self {
        let taken = self.clone();
        self.wipe();
        taken
    }
}

impl<const N: usize> Drop for Secret<N> {
    #[inline]
    fn drop(&mut self) {
        self.wipe();
    }
}

impl<const N: usize> fmt::Debug for Secret<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret<{N}>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_only_the_length() {
        assert_eq!(format!("{:?}", Secret::new([7; 4])), "Secret<4>");
    }

    #[test]
    fn taking_leaves_zeros_behind() {
        let mut secret = Secret::new([7; 4]);
        assert_eq!(secret.take().expose(), &[7; 4]);
        assert_eq!(secret.expose(), &[0; 4]);
    }
}

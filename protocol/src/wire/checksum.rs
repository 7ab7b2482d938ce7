//! The Internet checksum (RFC 1071).

use crate::address::Address;

/// A ones' complement sum in progress.
///
/// It adds little-endian words and swaps once at the end, which RFC 1071 §2(B) shows to be equal.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of `bytes`.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        Self(0).with(bytes)
    }

    /// The sum of big-endian `words` that are still in registers.
    #[inline]
    pub fn of_words<const N: usize>(words: [u32; N]) -> Self {
        Self(words.iter().map(|word| u64::from(word.swap_bytes())).sum())
    }

    /// The sum of the pseudo-header for `len` bytes of `protocol`.
    ///
    /// One formula serves both families, since the `ffff` of an IPv4-mapped address is a zero in
    /// ones' complement.
    #[inline(always)]
    pub fn pseudo_header(source: Address, destination: Address, protocol: u8, len: usize) -> Self {
        Self::of_words([len as u32, protocol.into()])
            .with(&source.octets())
            .with(&destination.octets())
    }

    /// This sum with `bytes` added. Only the last piece added may have an odd length.
    #[inline]
    #[must_use]
    pub fn with(self, bytes: &[u8]) -> Self {
        // Summing whole words and their high halves apart recovers the carries without a carry
        // flag, so the loop compiles to one shift and two adds per SSE2 or NEON vector.
        let (words, tail) = bytes.as_chunks::<8>();
        let (mut whole, mut high) = (0u64, 0u64);
        for word in words {
            let word = u64::from_le_bytes(*word);
            whole = whole.wrapping_add(word);
            high += word >> 32;
        }
        let low = whole.wrapping_sub(high << 32);
        Self(self.0 + low + high + sum_tail(tail))
    }

    /// The sum in sixteen bits: what the field holds when a device is to finish the checksum.
    #[inline]
    pub fn fold(self) -> u16 {
        // Adding a number to its own rotation leaves the end-around sum in the high half.
        let sum = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        let sum = (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16;
        sum.swap_bytes()
    }

    /// The checksum, if the sum was taken with a zero in its field.
    #[inline]
    pub fn finish(self) -> u16 {
        !self.fold()
    }

    /// Whether the summed bytes held a correct checksum.
    #[inline]
    pub fn is_valid(self) -> bool {
        self.fold() == 0xffff
    }
}

/// The sum of fewer than eight bytes.
#[inline]
fn sum_tail(mut tail: &[u8]) -> u64 {
    let mut sum = 0;
    if let Some((word, rest)) = tail.split_first_chunk() {
        sum += u64::from(u32::from_le_bytes(*word));
        tail = rest;
    }
    if let Some((word, rest)) = tail.split_first_chunk() {
        sum += u64::from(u16::from_le_bytes(*word));
        tail = rest;
    }
    sum + tail.first().map_or(0, |&byte| u64::from(byte))
}

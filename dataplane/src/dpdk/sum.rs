//! The Internet checksum, compiled for each width of vector and chosen as the program runs.

#![allow(unsafe_code)]

use enoline_protocol::wire::checksum::Sum;

/// Below this many bytes a call costs more than wide vectors save.
const WIDE_FROM: usize = 256;

/// `sum` with `bytes` added.
#[inline(always)]
pub(super) fn add(sum: Sum, bytes: &[u8]) -> Sum {
    match bytes.len() {
        ..WIDE_FROM => sum.with(bytes),
        _ => add_wide(sum, bytes),
    }
}

fn add_wide(sum: Sum, bytes: &[u8]) -> Sum {
    // Older CPUs with AVX-512, which lack VBMI2, lower their clock to run it.
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512vbmi2") {
        // SAFETY: the CPU has the feature.
        return unsafe { add_avx512(sum, bytes) };
    } else if is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has the feature.
        return unsafe { add_avx2(sum, bytes) };
    }
    sum.with(bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512vbmi2")]
fn add_avx512(sum: Sum, bytes: &[u8]) -> Sum {
    sum.with(bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn add_avx2(sum: Sum, bytes: &[u8]) -> Sum {
    sum.with(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_sums_match_one_word_at_a_time_at_any_length_and_alignment() {
        let bytes: Vec<u8> = (0..2000u32).map(|n| (n * n / 7) as u8 | 0x80).collect();
        for len in 1..1900 {
            let bytes = &bytes[len % 64..][..len];
            let word =
                |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
            let expected = (bytes.chunks(2).map(word).sum::<u32>() - 1) % 0xffff + 1;
            assert_eq!(u32::from(add(Sum::default(), bytes).fold()), expected);
        }
    }
}

use std::net::{Ipv4Addr, Ipv6Addr};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::checksum::Sum;

/// The sum as RFC 1071 defines it, a word at a time.
fn plain_sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0u16, |sum, word| {
        let word = u16::from_be_bytes([word[0], *word.get(1).unwrap_or(&0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

#[test]
fn the_sum_matches_the_example_in_rfc_1071() {
    let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
    assert_eq!(Sum::of(&bytes).fold(), 0xddf2);
}

#[test]
fn the_sum_matches_the_plain_one_at_every_length_and_alignment() {
    let mut random = StdRng::seed_from_u64(1);
    let noise: Vec<u8> = (0..70_000).map(|_| random.random()).collect();
    for bytes in [noise, vec![0xff; 70_000], vec![0; 70_000]] {
        for len in (0..300).chain([1460, 9001, 65_535, 69_000]) {
            let bytes = &bytes[len % 13..][..len];
            assert_eq!(Sum::of(bytes).fold(), plain_sum(bytes), "{len} bytes");
            let (front, back) = bytes.split_at(len / 4 * 2);
            assert_eq!(Sum::of(front).with(back).fold(), plain_sum(bytes));
        }
    }
}

#[test]
fn the_pseudo_header_matches_each_familys_layout() {
    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..1000 {
        let (a, b, len): ([u8; 4], [u8; 4], u16) = random.random();
        let laid_out = [&a[..], &b, &[0, 6], &len.to_be_bytes()].concat();
        let [a, b] = [a, b].map(|octets| Ipv4Addr::from(octets).into());
        let sum = Sum::pseudo_header(a, b, 6, len.into());
        assert_eq!(sum.fold(), plain_sum(&laid_out));

        let (a, b, len): ([u8; 16], [u8; 16], u32) = random.random();
        let laid_out = [&a[..], &b, &len.to_be_bytes(), &[0, 0, 0, 58]].concat();
        let [a, b] = [a, b].map(|octets| Ipv6Addr::from(octets).into());
        let sum = Sum::pseudo_header(a, b, 58, len as usize);
        assert_eq!(sum.fold(), plain_sum(&laid_out));
    }
}

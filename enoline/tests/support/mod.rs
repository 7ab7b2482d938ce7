//! What end-to-end tests share: processes, virtio links, network namespaces and captures.
//!
//! Everything here cleans up when it is dropped, and dies with a test that is killed.

#![allow(dead_code, reason = "each test program uses a part")]

pub mod link;
pub mod middlebox;
pub mod network;
pub mod process;

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take, on a machine that may be very busy.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// The same `len` bytes of noise for the same `seed`.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let word = |index: u64| twox_hash::XxHash3_64::oneshot_with_seed(seed, &index.to_le_bytes());
    let mut bytes = vec![0; len.next_multiple_of(8)];
    for (index, out) in (0..).zip(bytes.as_chunks_mut().0) {
        *out = word(index).to_le_bytes();
    }
    bytes.truncate(len);
    bytes
}

/// The body of `GET /bytes/{len}`.
pub fn http_body(len: usize) -> Vec<u8> {
    let line = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ\n";
    let mut bytes = line.repeat(len.div_ceil(line.len()));
    bytes.truncate(len);
    bytes
}

/// Whether `needle` occurs in `bytes`.
pub fn contains(bytes: &[u8], needle: &str) -> bool {
    let needle = needle.as_bytes();
    bytes.windows(needle.len()).any(|window| window == needle)
}

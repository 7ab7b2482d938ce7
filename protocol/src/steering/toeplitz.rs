//! The Toeplitz hash, as NICs compute it for receive-side scaling.

use std::fmt;

use crate::address::Flow;

/// The bytes of key that the longest input uses. A NIC with a longer key ignores the rest.
pub const KEY_LEN: usize = MAX_INPUT + 4;
/// Two IPv6 addresses and two ports.
const MAX_INPUT: usize = 36;

/// A hash key.
pub type Key = [u8; KEY_LEN];

/// The key of Microsoft's RSS specification, which most NICs start with.
pub const STANDARD_KEY: Key = [
    0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f, 0xb0,
    0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30, 0xf2, 0x0c,
    0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
];

/// A key that repeats every 16 bits, so that both directions of a flow hash alike.
pub const SYMMETRIC_KEY: Key = {
    let mut key = [0x6d; KEY_LEN];
    let mut at = 1;
    while at < KEY_LEN {
        key[at] = 0x5a;
        at += 2;
    }
    key
};

/// The hash under one key. It is linear, so each byte's part is looked up.
pub struct Toeplitz(Box<[[u32; 256]; MAX_INPUT]>);

impl Toeplitz {
    /// The hash under `key`.
    pub fn new(key: &Key) -> Self {
        let mut parts = Box::new([[0; 256]; MAX_INPUT]);
        for (part, window) in parts.iter_mut().zip(key.windows(5)) {
            let window = (window.iter()).fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            for (byte, hash) in part.iter_mut().enumerate() {
                let set = (0..8).filter(|bit| byte & (0x80 >> bit) != 0);
                *hash = set.fold(0, |hash, bit| hash ^ (window >> (8 - bit)) as u32);
            }
        }
        Self(parts)
    }

    /// The hash of the segments that come in on `flow`.
    #[inline]
    pub fn of_flow(&self, flow: &Flow) -> u32 {
        let ports = (u32::from(flow.remote_port) << 16 | u32::from(flow.local_port)).to_be_bytes();
        let (remote, local) = (flow.remote.octets(), flow.local.octets());
        if flow.local.is_v4() {
            self.part(0, &remote[12..]) ^ self.part(4, &local[12..]) ^ self.part(8, &ports)
        } else {
            self.part(0, &remote) ^ self.part(16, &local) ^ self.part(32, &ports)
        }
    }

    /// The hash of up to 36 bytes.
    pub fn of(&self, input: &[u8]) -> u32 {
        self.part(0, input)
    }

    #[inline(always)]
    fn part(&self, at: usize, bytes: &[u8]) -> u32 {
        let parts = self.0[at..].iter().zip(bytes);
        parts.fold(0, |hash, (part, &byte)| hash ^ part[usize::from(byte)])
    }
}

impl fmt::Debug for Toeplitz {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Toeplitz")
    }
}

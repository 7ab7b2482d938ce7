//! Packet formats: length-checked parsing to values, and the matching emitters.
//!
//! Nothing here keeps state or knows our addresses.

pub mod arp;
pub mod checksum;
pub mod ethernet;
pub mod frame;
pub mod icmp;
pub mod ipv4;
pub mod ipv6;
pub mod mld;
pub mod ndp;
pub mod packet;
mod reason;
pub mod tcp;
#[cfg(test)]
mod tests;
pub mod tunnel;

pub use reason::DropReason;

/// The `N` bytes at `at`, in a header whose length has been checked.
#[inline]
fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    let mut out = [0; N];
    out.copy_from_slice(&header[at..at + N]);
    out
}

#[inline]
fn be16(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(field(header, at))
}

#[inline]
fn be32(header: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(field(header, at))
}

//! Ethernet II headers, with an optional IEEE 802.1Q tag.

use super::{DropReason, be16, field};

/// A station's or a group's address.
pub type Mac = [u8; 6];

/// Every station on the link.
pub const BROADCAST: Mac = [0xff; 6];

/// The EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// The EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// The EtherType of IPv6.
pub const IPV6: u16 = 0x86dd;
const TAGGED: u16 = 0x8100;

const PLAIN_LEN: usize = 14;
const TAGGED_LEN: usize = 18;

/// An Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Who it is for.
    pub destination: Mac,
    /// Who sent it.
    pub source: Mac,
    /// Its VLAN. A tag that carries only a priority (VLAN 0) reads as `None`.
    pub vlan: Option<u16>,
    /// What follows.
    pub ether_type: u16,
}

impl Header {
    /// The header and the bytes behind it.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (plain, rest) = frame
            .split_first_chunk::<PLAIN_LEN>()
            .ok_or(DropReason::ShortFrame)?;
        let mut header = Self {
            destination: field(plain, 0),
            source: field(plain, 6),
            vlan: None,
            ether_type: be16(plain, 12),
        };
        if header.ether_type != TAGGED {
            return Ok((header, rest));
        }
        let (tag, rest) = rest
            .split_first_chunk::<4>()
            .ok_or(DropReason::ShortFrame)?;
        header.vlan = Some(be16(tag, 0) & 0x0fff).filter(|&id| id != 0);
        header.ether_type = be16(tag, 2);
        Ok((header, rest))
    }

    /// How many bytes [`emit`](Self::emit) writes.
    #[inline]
    pub fn size(&self) -> usize {
        match self.vlan {
            None => PLAIN_LEN,
            Some(_) => TAGGED_LEN,
        }
    }

    /// Writes the header at the front of `out`.
    #[inline]
    pub fn emit(&self, out: &mut [u8]) {
        out[..6].copy_from_slice(&self.destination);
        out[6..12].copy_from_slice(&self.source);
        if let Some(id) = self.vlan {
            out[12..14].copy_from_slice(&TAGGED.to_be_bytes());
            out[14..16].copy_from_slice(&id.to_be_bytes());
            out[16..18].copy_from_slice(&self.ether_type.to_be_bytes());
        } else {
            out[12..14].copy_from_slice(&self.ether_type.to_be_bytes());
        }
    }

    /// A frame of this header and `payload`.
    pub fn frame(&self, payload: &[u8]) -> Vec<u8> {
        let mut header = [0; TAGGED_LEN];
        self.emit(&mut header);
        [&header[..self.size()], payload].concat()
    }
}

/// Whether `mac` is a multicast or broadcast address.
#[inline]
pub fn is_group(mac: Mac) -> bool {
    mac[0] & 1 != 0
}

/// Whether a station can have `mac`.
pub fn is_station(mac: Mac) -> bool {
    !is_group(mac) && mac != [0; 6]
}

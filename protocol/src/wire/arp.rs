//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use super::ethernet::{self, Mac};
use super::{DropReason, be16, field};

const LEN: usize = 28;
/// Ethernet, IPv4, and the lengths of their addresses.
const PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];

/// Whether a message asks or answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Who has the target address?
    Request = 1,
    /// The sender has the sender address.
    Reply = 2,
}

/// An ARP message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// Whether it asks or answers.
    pub operation: Operation,
    /// The sender's MAC.
    pub sender_mac: Mac,
    /// The sender's address; unspecified in a probe (RFC 5227).
    pub sender: Ipv4Addr,
    /// The target's MAC; meaningless in a request.
    pub target_mac: Mac,
    /// The target's address.
    pub target: Ipv4Addr,
}

impl Message {
    /// Reads a message, ignoring padding.
    pub fn parse(bytes: &[u8]) -> Result<Self, DropReason> {
        let bytes = bytes.first_chunk::<LEN>().ok_or(DropReason::BadArp)?;
        let operation = match be16(bytes, 6) {
            1 => Operation::Request,
            2 => Operation::Reply,
            _ => return Err(DropReason::BadArp),
        };
        let sender_mac = field(bytes, 8);
        if !bytes.starts_with(&PREAMBLE) || !ethernet::is_station(sender_mac) {
            return Err(DropReason::BadArp);
        }
        Ok(Self {
            operation,
            sender_mac,
            sender: field::<4>(bytes, 14).into(),
            target_mac: field(bytes, 18),
            target: field::<4>(bytes, 24).into(),
        })
    }

    /// The message's bytes.
    pub fn emit(&self) -> [u8; LEN] {
        let mut out = [0; LEN];
        out[..6].copy_from_slice(&PREAMBLE);
        out[7] = self.operation as u8;
        out[8..14].copy_from_slice(&self.sender_mac);
        out[14..18].copy_from_slice(&self.sender.octets());
        out[18..24].copy_from_slice(&self.target_mac);
        out[24..].copy_from_slice(&self.target.octets());
        out
    }
}

//! A TCP frame in the form that observers and middleboxes see.

use std::fmt;

use enoline_protocol::address::Address;
use enoline_protocol::ip::Ecn;
use enoline_protocol::wire::frame::TcpFrame;
use enoline_protocol::wire::tcp::{Flags, Header};

use crate::HostId;

/// The most data in a merged segment.
const MAX_MERGED: usize = 60_000;

/// A TCP segment on its way between two hosts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The host whose path it takes.
    pub from: HostId,
    /// The host that it reaches, whatever its addresses say.
    pub to: HostId,
    /// The source address.
    pub source: Address,
    /// The destination address.
    pub destination: Address,
    /// The congestion mark.
    pub ecn: Ecn,
    /// The TCP header.
    pub header: Header,
    /// The data.
    pub data: Vec<u8>,
}

impl Segment {
    /// The segment in `frame`, if it holds a sound one.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let frame = TcpFrame::parse(frame).ok()?;
        let (header, len) = Header::parse(frame.segment).ok()?;
        Some(Self {
            from: HostId(frame.source_mac[5]),
            to: HostId(frame.destination_mac[5]),
            source: frame.source,
            destination: frame.destination,
            ecn: frame.ecn,
            header,
            data: frame.segment[len..].to_vec(),
        })
    }

    /// Its Ethernet frame, with correct checksums.
    pub fn emit(&self) -> Vec<u8> {
        let mut segment = vec![0; self.header.encoded_len()];
        self.header.emit(&mut segment);
        segment.extend_from_slice(&self.data);
        let from = (self.from.mac(), self.source);
        let mut frame = TcpFrame::new(from, (self.to.mac(), self.destination), &segment);
        frame.ecn = self.ecn;
        frame.emit()
    }

    /// An empty segment in the other direction that acknowledges this one.
    pub fn reply(&self, flags: Flags) -> Self {
        Self {
            from: self.to,
            to: self.from,
            source: self.destination,
            destination: self.source,
            ecn: Ecn::NotEct,
            header: Header {
                source_port: self.header.destination_port,
                destination_port: self.header.source_port,
                seq: self.header.ack,
                ack: self.end(),
                flags,
                ..Header::default()
            },
            data: Vec::new(),
        }
    }

    /// The sequence number after it.
    pub fn end(&self) -> u32 {
        let len = self.header.sequence_len(self.data.len());
        self.header.seq.wrapping_add(len)
    }

    /// Keeps the first `len` data bytes and returns a segment with the rest.
    pub fn split_off(&mut self, len: usize) -> Self {
        let data = self.data.split_off(len);
        let mut header = self.header.clone();
        header.seq = header.seq.wrapping_add(len as u32);
        header.flags -= Flags::CWR;
        self.header.flags -= Flags::FIN | Flags::PSH;
        Self {
            header,
            data,
            ..*self
        }
    }

    /// Appends `next` if it follows directly and has the same header otherwise, as LRO does.
    pub fn merge(&mut self, next: &Self) -> bool {
        let continued = Header {
            seq: self.end(),
            flags: self.header.flags | (next.header.flags & (Flags::FIN | Flags::PSH)),
            ..self.header.clone()
        };
        let follows = self.header.flags - Flags::ECE - Flags::PSH == Flags::ACK
            && continued == next.header
            && (self.source, self.destination) == (next.source, next.destination)
            && self.ecn == next.ecn
            && !(self.data.is_empty() || next.data.is_empty())
            && self.data.len() + next.data.len() <= MAX_MERGED;
        if follows {
            self.header.flags = continued.flags;
            self.data.extend_from_slice(&next.data);
        }
        follows
    }
}

impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = &self.header;
        write!(f, "{}:{} > ", self.from.0, header.source_port)?;
        write!(f, "{}:{}", self.to.0, header.destination_port)?;
        for (name, _) in header.flags.iter_names() {
            write!(f, " {name}")?;
        }
        write!(f, " seq {} len {}", header.seq, self.data.len())?;
        write!(f, " ack {} win {}", header.ack, header.window)?;
        for block in &header.sack {
            write!(f, " sack {}-{}", block.start, block.end)?;
        }
        if let Some(timestamps) = header.timestamps {
            write!(f, " ts {}/{}", timestamps.value, timestamps.echo)?;
        }
        if !header.eno.is_empty() {
            write!(f, " eno[{}]", header.eno.len())?;
        }
        if self.ecn == Ecn::Ce {
            write!(f, " CE")?;
        }
        Ok(())
    }
}

//! ICMP (RFC 792) and ICMPv6 (RFC 4443).

use super::checksum::Sum;
use super::packet::{Header, ICMP, ICMPV6, TCP};
use super::{DropReason, be16, be32, ipv4, ipv6};
use crate::address::{Address, Flow};

/// Type, code, checksum and four bytes that depend on the type.
pub const HEADER_LEN: usize = 8;

/// An error may be this long in IPv4 (RFC 1812 §4.3.2.3).
const MAX_ERROR_LEN_V4: usize = 576;

/// What the network reports about a TCP segment of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IcmpError {
    /// It did not fit a link on the way.
    TooBig {
        /// That link's MTU as reported, IP header included.
        mtu: u32,
    },
    /// It could not be delivered.
    Unreachable {
        /// Whether it was refused (port, protocol or policy) rather than lost on the way.
        hard: bool,
    },
}

/// The meaning of a received message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// A ping.
    EchoRequest,
    /// A report on a TCP segment.
    Error {
        /// The segment's flow, as its sender sees it.
        flow: Flow,
        /// The segment's sequence number.
        seq: u32,
        /// What became of it.
        error: IcmpError,
    },
    /// For [`ndp`](super::ndp) to read.
    Discovery,
    /// For [`mld`](super::mld) to read.
    ListenerQuery,
}

/// Checks the message that came under `header` and says what it means.
pub fn parse(header: &Header, message: &[u8]) -> Result<Message, DropReason> {
    let Some((fixed, quote)) = message.split_first_chunk() else {
        return Err(DropReason::BadIcmp);
    };
    if !sum(header, message).is_valid() {
        return Err(DropReason::BadIcmpChecksum);
    }
    if header.is_v4() {
        parse_v4(fixed, quote)
    } else {
        parse_v6(fixed, quote)
    }
}

fn parse_v4(fixed: &[u8; HEADER_LEN], quote: &[u8]) -> Result<Message, DropReason> {
    let quoted = ipv4::parse_quoted(quote).map_err(|_| DropReason::OtherQuote);
    let error = match (fixed[0], fixed[1]) {
        (8, _) => return Ok(Message::EchoRequest),
        (3, 4) => IcmpError::TooBig {
            mtu: match be16(fixed, 6) {
                0 => plateau_below(ipv4::total_len(&quoted?)),
                mtu => mtu.into(),
            },
        },
        (3, 2 | 3 | 9 | 10 | 13) => IcmpError::Unreachable { hard: true },
        (3 | 12, _) | (11, 0) => IcmpError::Unreachable { hard: false },
        (5, _) => return Err(DropReason::Redirect),
        // Source quench among them (RFC 6633).
        _ => return Err(DropReason::OtherIcmp),
    };
    let quoted = quoted?;
    if quoted.fragment.is_some_and(|fragment| fragment.offset > 0) {
        return Err(DropReason::OtherQuote);
    }
    about_segment(&quoted.header, quoted.payload(), error)
}

/// RFC 1191 §5: a router that names no MTU leaves us to guess among the common ones.
fn plateau_below(len: usize) -> u32 {
    let plateaus = [8166, 4352, 2002, 1492, 1006];
    let below = plateaus.into_iter().find(|&mtu| (mtu as usize) < len);
    below.unwrap_or(576)
}

fn parse_v6(fixed: &[u8; HEADER_LEN], quote: &[u8]) -> Result<Message, DropReason> {
    let error = match (fixed[0], fixed[1]) {
        (128, _) => return Ok(Message::EchoRequest),
        (130, _) => return Ok(Message::ListenerQuery),
        (135 | 136, _) => return Ok(Message::Discovery),
        (2, _) => match be32(fixed, 4) {
            // RFC 8201 §4.
            mtu if (mtu as usize) < ipv6::MIN_MTU => return Err(DropReason::BadIcmp),
            mtu => IcmpError::TooBig { mtu },
        },
        (1, 1 | 4 | 5 | 6) | (4, 1) => IcmpError::Unreachable { hard: true },
        (1 | 4, _) | (3, 0) => IcmpError::Unreachable { hard: false },
        (137, _) => return Err(DropReason::Redirect),
        _ => return Err(DropReason::OtherIcmp),
    };
    // Our segments carry no extension headers, so a quote that has one is not ours.
    let quoted = ipv6::parse_quoted(quote).map_err(|_| DropReason::OtherQuote)?;
    about_segment(&quoted.header, quoted.payload(), error)
}

fn about_segment(header: &Header, segment: &[u8], error: IcmpError) -> Result<Message, DropReason> {
    if header.protocol != TCP || segment.len() < 8 {
        return Err(DropReason::OtherQuote);
    }
    let flow = Flow {
        local: header.source,
        remote: header.destination,
        local_port: be16(segment, 0),
        remote_port: be16(segment, 2),
    };
    let seq = be32(segment, 4);
    Ok(Message::Error { flow, seq, error })
}

/// Whether `message` might be an error or a redirect, which no error may answer (RFC 1122 §3.2.2,
/// RFC 4443 §2.4).
pub fn may_be_error(header: &Header, message: &[u8]) -> bool {
    match (header.protocol, message.first()) {
        (ICMP, kind) => !matches!(kind, Some(0 | 8)),
        (ICMPV6, kind) => kind.is_none_or(|&kind| kind < 128 || kind == 137),
        _ => false,
    }
}

/// An error to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Complaint {
    /// The packet does not fit the next link.
    TooBig {
        /// That link's MTU.
        mtu: u16,
    },
    /// The destination does not answer.
    HostUnreachable,
    /// Nothing listens on the port.
    PortUnreachable,
    /// We do not speak the protocol.
    UnknownProtocol {
        /// Where the packet names it.
        at: usize,
    },
    /// Some fragments never came.
    ReassemblyTimeout,
    /// An IPv6 extension header was refused.
    Problem(ipv6::Problem),
}

impl Complaint {
    /// The message to go under `header`, quoting as much of `packet` as an error may.
    pub fn emit(self, header: &Header, packet: &[u8]) -> Vec<u8> {
        let ((kind, code, word), room) = if header.is_v4() {
            (self.fields_v4(), MAX_ERROR_LEN_V4 - ipv4::HEADER_LEN)
        } else {
            (self.fields_v6(), ipv6::MIN_MTU - ipv6::HEADER_LEN)
        };
        let quote = &packet[..packet.len().min(room - HEADER_LEN)];
        emit(header, kind, code, &[&word.to_be_bytes(), quote])
    }

    fn fields_v4(self) -> (u8, u8, u32) {
        match self {
            Self::TooBig { mtu } => (3, 4, mtu.into()),
            Self::HostUnreachable => (3, 1, 0),
            Self::PortUnreachable => (3, 3, 0),
            Self::UnknownProtocol { .. } => (3, 2, 0),
            Self::ReassemblyTimeout => (11, 1, 0),
            Self::Problem(problem) => (12, 0, (problem.at as u32) << 24),
        }
    }

    fn fields_v6(self) -> (u8, u8, u32) {
        match self {
            Self::TooBig { mtu } => (2, 0, mtu.into()),
            Self::HostUnreachable => (1, 3, 0),
            Self::PortUnreachable => (1, 4, 0),
            Self::UnknownProtocol { at } => (4, 1, at as u32),
            Self::ReassemblyTimeout => (3, 1, 0),
            Self::Problem(problem) => (4, problem.code, problem.at as u32),
        }
    }
}

/// The IP header of a message between two addresses of one family.
pub fn header(source: Address, destination: Address) -> Header {
    let protocol = if source.is_v4() { ICMP } else { ICMPV6 };
    Header::new(source, destination, protocol)
}

/// The answer, to go under `header`, to a request that [`parse`] accepted.
pub fn echo_reply(header: &Header, request: &[u8]) -> Vec<u8> {
    let kind = if header.is_v4() { 0 } else { 129 };
    emit(header, kind, 0, &[&request[4..]])
}

/// A message to go under `header`, with the parts of `body` behind its checksum.
pub fn emit(header: &Header, kind: u8, code: u8, body: &[&[u8]]) -> Vec<u8> {
    let mut message = vec![kind, code, 0, 0];
    for part in body {
        message.extend_from_slice(part);
    }
    let checksum = sum(header, &message).finish();
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
    message
}

fn sum(header: &Header, message: &[u8]) -> Sum {
    if header.is_v4() {
        Sum::of(message)
    } else {
        header.pseudo_sum(message.len()).with(message)
    }
}

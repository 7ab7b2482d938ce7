//! Frames made from templates: UDP with a stamp, or SYNs that offer ENO.

use std::net::{IpAddr, SocketAddr};

use enoline_protocol::address::Address;
use enoline_protocol::eno::Tep;
use enoline_protocol::ip::IpNet;
use enoline_protocol::wire::checksum::Sum;
use enoline_protocol::wire::ethernet::{self, Mac};
use enoline_protocol::wire::tcp::{self, Flags, Timestamps};
use enoline_protocol::wire::{ipv4, ipv6, packet};

use super::layout::{Layout, field};
use super::{Error, FCS};

/// The simple IMIX: seven frames of 64 bytes, four of 594 and one of 1,518, spread out.
const IMIX: [usize; 12] = [64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594];
const MIN_SIZE: usize = 64;
/// The Ethernet header and the frame check sequence.
const FRAMING: usize = 14 + FCS;
const UDP_HEADER: usize = 8;
/// A UDP payload begins with the trial's mark and the time of sending, in nanoseconds.
const STAMP: usize = 4 + 8;
/// A SYN's stamp is its sequence number, which in these nanoseconds wraps after a minute.
const SYN_TICK: u64 = 16;
const FIRST_PORT: u16 = 1024;
const PORTS: u64 = (1 << 16) - FIRST_PORT as u64;
const ENO: u8 = 69;

/// What to make.
#[derive(Clone, Debug)]
pub struct Shape {
    /// The kind of frame.
    pub kind: Kind,
    /// Where it goes.
    pub target: SocketAddr,
    /// The source addresses, of the target's family.
    pub sources: IpNet,
    /// How many pairs of a source address and port take turns. By default UDP has one for each
    /// address, and SYNs have all that there are.
    pub flows: Option<u64>,
    /// The VLAN whose tag each frame carries.
    pub vlan: Option<u16>,
}

/// A kind of frame.
#[derive(Clone, Debug)]
pub enum Kind {
    /// A UDP datagram.
    Udp(Sizes),
    /// A SYN that offers these TEPs.
    Syn(Vec<Tep>),
}

/// The sizes of UDP frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sizes {
    /// 64 bytes, or 78 with IPv6.
    Smallest,
    /// This many bytes.
    Fixed(usize),
    /// The simple IMIX, whose short frames are the smallest.
    Imix,
}

/// An endless series of frames.
pub struct Synthetic {
    templates: Vec<Template>,
    next: usize,
    flows: Flows,
    target: SocketAddr,
    is_syn: bool,
    /// Where the IP header's payload begins.
    transport_at: usize,
    /// Tells this trial's frames from an earlier one's.
    mark: u32,
}

/// A frame with zeros in the fields that vary, and the sums of the rest.
struct Template {
    bytes: Vec<u8>,
    ip_sum: u32,
    transport_sum: u32,
}

impl Synthetic {
    /// The frames of `shape`, with no MACs yet.
    pub fn new(shape: &Shape) -> Result<Self, Error> {
        let (is_syn, port) = (matches!(shape.kind, Kind::Syn(_)), shape.target.port());
        let (protocol, ip_len) = (
            if is_syn { packet::TCP } else { packet::UDP },
            if shape.target.is_ipv4() {
                ipv4::HEADER_LEN
            } else {
                ipv6::HEADER_LEN
            },
        );
        let payloads = match &shape.kind {
            Kind::Udp(sizes) => datagrams(*sizes, ip_len, port)?,
            Kind::Syn(teps) => vec![syn(teps, port)],
        };
        let network = Address::from(shape.sources.network()).octets();
        let (flows, stem) = (
            Flows::new(shape, is_syn)?,
            [&network[..12], &[0; 4]].concat(),
        );
        let stem = IpAddr::from(field::<16>(&stem, 0).unwrap_or_default());
        let ip = packet::Header::new(stem.into(), shape.target.ip().into(), protocol);
        let link = ethernet::Header {
            destination: [0; 6],
            source: [0; 6],
            vlan: shape.vlan,
            ether_type: ip.ether_type(),
        };
        let template = |payload: &Vec<u8>| {
            let mut packet = ip.packet(payload);
            if ip.is_v4() {
                packet[10..12].fill(0);
            }
            Template {
                ip_sum: Sum::of(&packet[..ip_len]).fold().into(),
                transport_sum: ip.pseudo_sum(payload.len()).with(payload).fold().into(),
                bytes: link.frame(&packet),
            }
        };
        Ok(Self {
            templates: payloads.iter().map(template).collect(),
            next: 0,
            flows,
            target: shape.target,
            is_syn,
            transport_at: link.size() + ip_len,
            mark: 0,
        })
    }

    pub(super) fn set_macs(&mut self, source: Mac, destination: Mac) {
        for template in &mut self.templates {
            template.bytes[..12].copy_from_slice(&[destination, source].concat());
        }
    }

    /// From now on, frames made earlier are not recognised.
    pub(super) fn renew_mark(&mut self) {
        let mut mark = [0; 4];
        enoline_crypto::fill_random(&mut mark);
        self.mark = u32::from_ne_bytes(mark);
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.templates.iter().map(|template| &template.bytes[..])
    }

    #[inline]
    pub(super) fn next_len(&self) -> usize {
        self.templates[self.next].bytes.len()
    }

    /// Writes the next frame, sent at `now`, over the [`next_len`](Self::next_len) bytes of `out`.
    #[inline(always)]
    pub(super) fn fill(&mut self, out: &mut [u8], now: u64) {
        let template = &self.templates[self.next];
        self.next += 1;
        if self.next == self.templates.len() {
            self.next = 0;
        }
        copy(&template.bytes, out);
        let (host, port) = self.flows.advance();
        let (head, transport) = out.split_at_mut(self.transport_at);
        if self.target.is_ipv4() {
            let checksum = Sum::of_words([template.ip_sum, host]).finish();
            put(head, self.transport_at - 10, checksum.to_be_bytes());
            put(head, self.transport_at - 8, host.to_be_bytes());
        } else {
            put(head, self.transport_at - 20, host.to_be_bytes());
        }
        put(transport, 0, port.to_be_bytes());
        let (fixed, port) = (template.transport_sum, port.into());
        if self.is_syn {
            let seq = ((now / SYN_TICK) as u32).wrapping_add(self.mark);
            let checksum = Sum::of_words([fixed, host, port, seq]).finish();
            put(transport, 4, seq.to_be_bytes());
            put(transport, packet::TCP_CHECKSUM_AT, checksum.to_be_bytes());
        } else {
            let words = [fixed, host, port, self.mark, (now >> 32) as u32, now as u32];
            put(transport, 6, udp_checksum(Sum::of_words(words)));
            put(transport, UDP_HEADER, self.mark.to_be_bytes());
            put(transport, UDP_HEADER + 4, now.to_be_bytes());
        }
    }

    /// If `frame` is one of ours come back, or the SYN-ACK for one: how long that took.
    #[inline]
    pub(super) fn round_trip(&self, frame: &[u8], now: u64) -> Option<u64> {
        let layout = Layout::of(frame)?;
        let transport = &frame[layout.payload];
        match (self.is_syn, layout.protocol) {
            (false, packet::UDP) if field(transport, UDP_HEADER)? == self.mark.to_be_bytes() => {
                now.checked_sub(u64::from_be_bytes(field(transport, UDP_HEADER + 4)?))
            }
            (true, packet::TCP) if field(transport, 0)? == self.target.port().to_be_bytes() => {
                let flags = Flags::from_bits_retain(*transport.get(13)?);
                let seq = u32::from_be_bytes(field(transport, 8)?).wrapping_sub(1);
                let ticks = ((now / SYN_TICK) as u32).wrapping_sub(seq.wrapping_sub(self.mark));
                let time = u64::from(ticks) * SYN_TICK;
                (flags.contains(Flags::SYN | Flags::ACK) && time <= now).then_some(time)
            }
            _ => None,
        }
    }
}

/// RFC 768: zero means that there is no checksum, so a computed zero is sent as its other form.
#[inline]
pub(super) fn udp_checksum(sum: Sum) -> [u8; 2] {
    match sum.finish() {
        0 => [0xff; 2],
        checksum => checksum.to_be_bytes(),
    }
}

/// The smallest frames come fastest, so they are spared the call that a copy of any length makes.
#[inline(always)]
fn copy(from: &[u8], to: &mut [u8]) {
    match <&[u8; MIN_SIZE - FCS]>::try_from(from) {
        Ok(smallest) => put(to, 0, *smallest),
        Err(_) => to.copy_from_slice(from),
    }
}

#[inline]
fn put<const N: usize>(out: &mut [u8], at: usize, value: [u8; N]) {
    out[at..at + N].copy_from_slice(&value);
}

fn datagrams(sizes: Sizes, ip_len: usize, port: u16) -> Result<Vec<Vec<u8>>, Error> {
    let least = (FRAMING + ip_len + UDP_HEADER + STAMP).max(MIN_SIZE);
    let sizes = match sizes {
        Sizes::Smallest => vec![least],
        Sizes::Fixed(size) if size < least => return Err(Error::TooSmall(least)),
        Sizes::Fixed(size) => vec![size],
        Sizes::Imix => IMIX.map(|size| size.max(least)).into(),
    };
    let datagram = |size: usize| {
        let len = size - FRAMING - ip_len;
        let mut bytes = vec![0; len];
        put(&mut bytes, 2, port.to_be_bytes());
        put(&mut bytes, 4, (len as u16).to_be_bytes());
        bytes
    };
    Ok(sizes.into_iter().map(datagram).collect())
}

/// It has the options of a real client's, so that a server does as much work for it.
fn syn(teps: &[Tep], port: u16) -> Vec<u8> {
    let mut header = tcp::Header {
        destination_port: port,
        flags: Flags::SYN,
        window: u16::MAX,
        timestamps: Some(Timestamps { value: 1, echo: 0 }),
        mss: Some(1460),
        window_scale: Some(7),
        sack_permitted: true,
        ..tcp::Header::default()
    };
    let order = [Tep::P256, Tep::P521, Tep::X448, Tep::X25519];
    let offer = order.into_iter().filter(|tep| teps.contains(tep));
    header.eno.extend([ENO, 2 + offer.clone().count() as u8]);
    header.eno.extend(offer.map(Tep::id));
    let mut segment = vec![0; header.encoded_len()];
    header.emit(&mut segment);
    segment
}

/// Walks the sources' addresses, and moves to the next port each time round.
struct Flows {
    /// The low 32 bits of the first address and of the last.
    hosts: (u32, u32),
    count: u64,
    left: u64,
    next: (u32, u16),
}

impl Flows {
    fn new(shape: &Shape, is_syn: bool) -> Result<Self, Error> {
        let low = |ip: IpAddr| {
            u32::from_be_bytes(field(&Address::from(ip).octets(), 12).unwrap_or_default())
        };
        let (mut first, mut last) = (low(shape.sources.network()), low(shape.sources.broadcast()));
        // A subnet's first and last addresses are no host's.
        if last - first > 1 {
            (first, last) = (first + 1, last - 1);
        }
        let hosts = u64::from(last - first) + 1;
        let count = shape
            .flows
            .unwrap_or(if is_syn { hosts * PORTS } else { hosts });
        if count > hosts * PORTS {
            return Err(Error::TooManyFlows(hosts * PORTS));
        }
        Ok(Self {
            hosts: (first, last),
            count: count.max(1),
            left: 0,
            next: (first, FIRST_PORT),
        })
    }

    #[inline]
    fn advance(&mut self) -> (u32, u16) {
        if self.left == 0 {
            (self.left, self.next) = (self.count, (self.hosts.0, FIRST_PORT));
        }
        self.left -= 1;
        let (host, port) = self.next;
        self.next = match host == self.hosts.1 {
            true => (self.hosts.0, port.wrapping_add(1)),
            false => (host + 1, port),
        };
        (host, port)
    }
}

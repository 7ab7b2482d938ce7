//! The kernel path: what is not ours goes to Linux through a tap that has the port's MAC.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use enoline_protocol::address::Address;
use enoline_protocol::ip::IpNet;
use enoline_protocol::link::{Buffer, Checksum};
use enoline_protocol::wire::ethernet;
use enoline_protocol::wire::packet::{Packet, TCP, TCP_CHECKSUM_AT, UDP};

/// The ports that our connections come from: those above Linux's default `ip_local_port_range`.
const OUR_SOURCE_PORTS: RangeInclusive<u16> = 61_000..=u16::MAX;
/// The tap driver would refuse a longer frame for ever, and so block its queue.
pub const MAX_FRAME: usize = 1522;
const UDP_CHECKSUM_AT: usize = 6;

/// The addresses and TCP ports that are ours rather than the kernel's.
pub struct Claims {
    addresses: Vec<IpNet>,
    ports: Box<[AtomicBool]>,
}

impl Claims {
    pub fn new(addresses: Vec<IpNet>) -> Self {
        let ports = (0..=u16::MAX).map(|port| OUR_SOURCE_PORTS.contains(&port).into());
        Self {
            addresses,
            ports: ports.collect(),
        }
    }

    #[inline]
    pub fn covers(&self, address: Address) -> bool {
        self.addresses.iter().any(|net| net.contains(&address.ip()))
    }

    /// A claim is for good, since connections outlive their listener.
    pub fn add(&self, port: u16) {
        self.ports[usize::from(port)].store(true, Relaxed);
    }

    #[inline]
    pub fn has(&self, port: u16) -> bool {
        self.ports[usize::from(port)].load(Relaxed)
    }
}

/// Finishes a checksum that a sender on this machine left to its device, since a tap has no way to
/// say that one is unfinished.
pub fn finish_checksum(frame: &mut impl Buffer) {
    if frame.checksum() != Checksum::Unchecked
        && let Some((at, checksum)) = finished(frame.bytes())
    {
        frame.bytes_mut()[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    }
}

fn finished(frame: &[u8]) -> Option<(usize, u16)> {
    let (link, rest) = ethernet::Header::parse(frame).ok()?;
    let packet = Packet::parse(link.ether_type, rest).ok()?;
    let (payload, protocol) = (packet.payload(), packet.header.protocol);
    let at = match protocol {
        TCP => TCP_CHECKSUM_AT,
        UDP => UDP_CHECKSUM_AT,
        _ => return None,
    };
    let pseudo = packet.header.pseudo_sum(payload.len());
    if packet.fragment.is_some() || payload.get(at..at + 2)? != pseudo.fold().to_be_bytes() {
        return None;
    }
    let checksum = match pseudo
        .with(&payload[..at])
        .with(&payload[at + 2..])
        .finish()
    {
        0 if protocol == UDP => u16::MAX,
        checksum => checksum,
    };
    Some((frame.len() - rest.len() + packet.payload_at + at, checksum))
}

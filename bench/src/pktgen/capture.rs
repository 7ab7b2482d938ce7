//! Reading pcap and pcapng files to replay, and writing classic pcap.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::time::Duration;

use enoline_protocol::wire::ethernet::{self, Mac};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use pcap_file::pcapng::{Block, PcapNgReader};

use super::Traffic;
use super::layout::field;

/// The longest file that is read, and the most memory that its frames may fill.
const MAX_BYTES: usize = 1 << 30;
/// Shorter frames are padded, as a NIC would.
const MIN_FRAME: usize = 60;
const PCAPNG: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// Why a file cannot be replayed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BadCapture {
    /// It cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It is in another format.
    #[error("it is not a pcap or pcapng file; save it as one")]
    Format,
    /// It is compressed with gzip, zstd or LZ4.
    #[error("it is compressed; unpack it first")]
    Compressed,
    /// The record after this many packets cannot be parsed.
    #[error("it is damaged or cut off after {0} packets; copy those with `tcpdump -r OLD -w NEW`")]
    Damaged(usize),
    /// It has no packets.
    #[error("it holds no packets; capture some")]
    Empty,
    /// It is over the limit.
    #[error("it is over 1 GiB; split it with `editcap -c`")]
    TooLong,
    /// This packet, counted from one, was not captured whole.
    #[error("packet {0} was cut short when it was captured; capture with `tcpdump -s 0`")]
    Partial(usize),
    /// Its frames cannot be made into Ethernet ones.
    #[error("its link type is {0}; capture Ethernet, raw IP or Linux's `any` device")]
    LinkType(u32),
}

/// A capture's packets, as Ethernet frames.
#[derive(Default)]
pub struct Capture {
    bytes: Vec<u8>,
    frames: Vec<Range<usize>>,
    next: usize,
}

impl Capture {
    /// Reads a pcap or pcapng file. Where it has no Ethernet headers, they are added.
    pub fn read(mut file: impl Read) -> Result<Self, BadCapture> {
        let mut magic = Vec::new();
        file.by_ref().take(4).read_to_end(&mut magic)?;
        let mut file = magic.chain(file).take(MAX_BYTES as u64 + 1);
        let mut capture = Self::default();
        let outcome = match magic[..] {
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd] | [0x04, 0x22, 0x4d, 0x18] => {
                Err(BadCapture::Compressed)
            }
            _ if magic == PCAPNG => capture.read_pcapng(&mut file),
            _ => capture.read_pcap(&mut file),
        };
        match outcome {
            _ if file.limit() == 0 => Err(BadCapture::TooLong),
            Ok(()) if capture.frames.is_empty() => Err(BadCapture::Empty),
            outcome => outcome.map(|()| capture),
        }
    }

    /// How many packets it has.
    pub fn packets(&self) -> u64 {
        self.frames.len() as u64
    }

    fn read_pcap(&mut self, file: impl Read) -> Result<(), BadCapture> {
        let mut reader = PcapReader::new(file).map_err(|_| BadCapture::Format)?;
        let link = reader.header().datalink;
        // Raw packets, since tools disagree on the snapshot length and we need no times.
        while let Some(packet) = reader.next_raw_packet() {
            let packet = packet.map_err(|_| self.damage())?;
            self.add(link, &packet.data, packet.orig_len)?;
        }
        Ok(())
    }

    fn read_pcapng(&mut self, file: impl Read) -> Result<(), BadCapture> {
        let mut reader = PcapNgReader::new(file).map_err(|_| self.damage())?;
        let mut links = Vec::new();
        while let Some(block) = reader.next_block() {
            let (interface, data, len) = match block.map_err(|_| self.damage())?.0 {
                Block::EnhancedPacket(p) => (p.interface_id, p.data, p.original_len),
                Block::Packet(p) => (p.interface_id.into(), p.data, p.original_len),
                Block::SimplePacket(p) => (0, p.data, p.original_len),
                Block::InterfaceDescription(interface) => {
                    links.push(interface.linktype);
                    continue;
                }
                Block::SectionHeader(_) => {
                    links.clear();
                    continue;
                }
                _ => continue,
            };
            let link = links.get(interface as usize).ok_or(self.damage())?;
            self.add(*link, &data[..data.len().min(len as usize)], len)?;
        }
        Ok(())
    }

    fn damage(&self) -> BadCapture {
        BadCapture::Damaged(self.frames.len())
    }

    fn add(&mut self, link: DataLink, data: &[u8], original_len: u32) -> Result<(), BadCapture> {
        if data.len() < original_len as usize {
            return Err(BadCapture::Partial(self.frames.len() + 1));
        }
        let by_version = |packet: &u8| match packet >> 4 {
            6 => ethernet::IPV6.to_be_bytes(),
            _ => ethernet::IPV4.to_be_bytes(),
        };
        let (ether_type, header_len) = match link {
            DataLink::ETHERNET => (field(data, 12), 14),
            DataLink::LINUX_SLL => (field(data, 14), 16),
            DataLink::LINUX_SLL2 => (field(data, 0), 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => (data.first().map(by_version), 0),
            other => return Err(BadCapture::LinkType(other.into())),
        };
        let parts = ether_type.zip(data.get(header_len..));
        let (ether_type, packet) = parts.ok_or(self.damage())?;
        let start = self.bytes.len();
        for part in [&[0; 12][..], &ether_type, packet] {
            self.bytes.extend_from_slice(part);
        }
        let end = self.bytes.len().max(start + MIN_FRAME);
        self.bytes.resize(end, 0);
        self.frames.push(start..end);
        (end <= MAX_BYTES).then_some(()).ok_or(BadCapture::TooLong)
    }

    pub(super) fn set_macs(&mut self, source: Mac, destination: Mac) {
        let macs = [destination, source].concat();
        for frame in &self.frames {
            self.bytes[frame.start..][..12].copy_from_slice(&macs);
        }
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.frames.iter().map(|frame| &self.bytes[frame.clone()])
    }

    #[inline]
    pub(super) fn next_len(&self) -> usize {
        self.frames[self.next].len()
    }

    #[inline]
    pub(super) fn fill(&mut self, out: &mut [u8]) {
        out.copy_from_slice(&self.bytes[self.frames[self.next].clone()]);
        self.next += 1;
        if self.next == self.frames.len() {
            self.next = 0;
        }
    }
}

/// Writes `count` frames as a classic pcap file, timed at `rate` frames a second.
pub fn write(traffic: &mut Traffic, count: u64, rate: f64, file: impl Write) -> io::Result<()> {
    // The library's own messages hide the system's.
    let cause = |error: &(dyn std::error::Error + 'static)| {
        let causes = std::iter::successors(Some(error), |error| error.source());
        io::Error::other(causes.last().unwrap_or(error).to_string())
    };
    let mut writer = PcapWriter::new(file).map_err(|error| cause(&error))?;
    let mut frame = Vec::new();
    for number in 0..count {
        let time = (number as f64 * 1e9 / rate).round() as u64;
        frame.resize(traffic.next_len(), 0);
        traffic.fill(&mut frame, time);
        let packet = PcapPacket::new(Duration::from_nanos(time), frame.len() as u32, &frame[..]);
        let packet = packet.map_err(|error| cause(&error))?;
        writer
            .write_packet(&packet)
            .map_err(|error| cause(&error))?;
    }
    writer.into_inner().flush()
}

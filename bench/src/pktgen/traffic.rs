//! The frames that a run sends, wherever they come from.

use enoline_protocol::wire::ethernet::{self, Mac};

use super::{Capture, Error, FCS, Synthetic, WIRE_OVERHEAD};

/// An endless series of frames.
pub enum Traffic {
    /// Made from templates.
    Synthetic(Synthetic),
    /// A capture, over and over.
    Replay(Capture),
}

impl Traffic {
    /// Puts these Ethernet addresses on every frame.
    pub fn set_macs(&mut self, source: Mac, destination: Mac) {
        match self {
            Self::Synthetic(frames) => frames.set_macs(source, destination),
            Self::Replay(frames) => frames.set_macs(source, destination),
        }
    }

    /// Refuses frames that a link with this MTU cannot carry.
    pub fn check_mtu(&self, mtu: u16) -> Result<(), Error> {
        let packet = |frame| ethernet::Header::parse(frame).map_or(0, |(_, packet)| packet.len());
        match self.frames().map(packet).max() {
            Some(len) if len > mtu.into() => Err(Error::TooLarge { len, mtu }),
            _ => Ok(()),
        }
    }

    /// The bits of the wire that a frame takes on average, with its preamble and gap.
    pub fn mean_wire_bits(&self) -> f64 {
        let bytes = self.frames().map(|frame| frame.len() + FCS + WIRE_OVERHEAD);
        bytes.sum::<usize>() as f64 * 8.0 / self.frames().count() as f64
    }

    /// The frames after which the sizes repeat.
    fn frames(&self) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        match self {
            Self::Synthetic(frames) => Box::new(frames.frames()),
            Self::Replay(frames) => Box::new(frames.frames()),
        }
    }

    #[inline]
    pub(super) fn next_len(&self) -> usize {
        match self {
            Self::Synthetic(frames) => frames.next_len(),
            Self::Replay(frames) => frames.next_len(),
        }
    }

    /// Writes the next frame, sent at `now`, over the [`next_len`](Self::next_len) bytes of `out`.
    #[inline(always)]
    pub(super) fn fill(&mut self, out: &mut [u8], now: u64) {
        match self {
            Self::Synthetic(frames) => frames.fill(out, now),
            Self::Replay(frames) => frames.fill(out),
        }
    }
}

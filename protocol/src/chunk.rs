//! A run of received bytes, in the buffer that it arrived in or on the heap.

use crate::link::Buffer;

/// Received bytes on their way to the application.
///
/// The common case keeps the device's buffer. Bytes spill to the heap when keeping it would waste
/// the pool, and when a packet or frame had to be pieced together.
#[derive(Debug)]
pub enum Chunk<B> {
    /// Still in the device's buffer.
    Pooled(B),
    /// Copied out.
    Spilled(Box<Spill>),
}

/// Heap bytes that can be consumed from the front.
#[derive(Debug)]
pub struct Spill {
    bytes: Vec<u8>,
    start: usize,
}

impl<B: Buffer> Chunk<B> {
    /// The bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Pooled(buffer) => buffer.bytes(),
            Self::Spilled(spill) => &spill.bytes[spill.start..],
        }
    }

    /// The bytes, for opening in place.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Pooled(buffer) => buffer.bytes_mut(),
            Self::Spilled(spill) => &mut spill.bytes[spill.start..],
        }
    }

    /// How many bytes there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes().len()
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes `len` bytes from the front. Panics if there are fewer.
    #[inline]
    pub fn advance(&mut self, len: usize) {
        match self {
            Self::Pooled(buffer) => buffer.advance(len),
            Self::Spilled(spill) => {
                assert!(len <= spill.bytes.len() - spill.start);
                spill.start += len;
            }
        }
    }

    /// Keeps the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        match self {
            Self::Pooled(buffer) => buffer.truncate(len),
            Self::Spilled(spill) => spill.bytes.truncate(spill.start + len),
        }
    }

    /// The memory that keeping this chunk pins.
    #[inline]
    pub fn footprint(&self) -> usize {
        match self {
            Self::Pooled(buffer) => buffer.capacity(),
            Self::Spilled(spill) => spill.bytes.capacity() + size_of::<Spill>(),
        }
    }

    /// Copies `bytes` to the end if this is a heap chunk that can grow to hold them within `limit`.
    pub fn try_extend(&mut self, bytes: &[u8], limit: usize) -> bool {
        match self {
            Self::Spilled(spill) if spill.bytes.len() + bytes.len() <= limit => {
                spill.bytes.extend_from_slice(bytes);
                true
            }
            _ => false,
        }
    }
}

impl<B> From<Vec<u8>> for Chunk<B> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Spilled(Box::new(Spill { bytes, start: 0 }))
    }
}

//! A link made of plain memory, for tests and the simulator.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use crate::address::Flow;
use crate::link::{Buffer, Checksum, HEADROOM, HeaderLayout, Link};
use crate::steering::Share;

/// A link whose pool is a counter and whose wire is a queue.
#[derive(Debug)]
pub struct MemoryLink {
    /// Frames transmitted and not yet taken.
    pub sent: VecDeque<Vec<u8>>,
    /// How many frames `sent` holds before data has to wait.
    pub ring_size: usize,
    /// Its part of the port, if it shares one.
    pub share: Option<Share>,
    buffer_size: usize,
    pool_size: usize,
    in_use: Rc<Cell<usize>>,
}

impl MemoryLink {
    /// A link with `pool_size` buffers of `buffer_size` bytes.
    pub fn new(pool_size: usize, buffer_size: usize) -> Self {
        Self {
            sent: VecDeque::new(),
            ring_size: usize::MAX,
            share: None,
            buffer_size,
            pool_size,
            in_use: Rc::default(),
        }
    }

    /// `frame` as the device would deliver it, or `None` if the pool is empty.
    pub fn receive(&mut self, frame: &[u8]) -> Option<MemoryBuffer> {
        let mut buffer = self.take(self.buffer_size.max(frame.len()))?;
        buffer.append(frame.len()).copy_from_slice(frame);
        Some(buffer)
    }

    /// Buffers that have not come back to the pool.
    pub fn buffers_in_use(&self) -> usize {
        self.in_use.get()
    }

    fn take(&mut self, capacity: usize) -> Option<MemoryBuffer> {
        (self.free_buffers() > 0).then(|| {
            self.in_use.set(self.in_use.get() + 1);
            MemoryBuffer {
                checksum: Checksum::Unchecked,
                // Not zeros, so that code relying on a clean buffer fails its tests.
                storage: vec![0xa5; HEADROOM + capacity].into(),
                start: HEADROOM,
                end: HEADROOM,
                in_use: Rc::clone(&self.in_use),
            }
        })
    }
}

impl Default for MemoryLink {
    fn default() -> Self {
        Self::new(32_768, 2048)
    }
}

impl Link for MemoryLink {
    type Buffer = MemoryBuffer;

    fn allocate(&mut self) -> Option<MemoryBuffer> {
        self.take(self.buffer_size)
    }

    fn buffer_size(&self) -> usize {
        self.buffer_size
    }

    fn free_buffers(&self) -> usize {
        self.pool_size - self.in_use.get()
    }

    fn offloads_checksum(&self) -> bool {
        false
    }

    fn transmit_room(&self) -> usize {
        self.ring_size.saturating_sub(self.sent.len())
    }

    fn transmit(&mut self, frame: FrozenMemory) {
        self.sent.push_back(frame.as_ref().to_vec());
    }

    fn owns(&self, flow: &Flow) -> bool {
        self.share.as_ref().is_none_or(|share| share.owns(flow))
    }

    fn answers(&self) -> bool {
        self.share.as_ref().is_none_or(Share::answers)
    }
}

/// A [`MemoryLink`]'s buffer.
#[derive(Debug)]
pub struct MemoryBuffer {
    /// The verdict that a device would have attached.
    pub checksum: Checksum,
    storage: Box<[u8]>,
    start: usize,
    end: usize,
    in_use: Rc<Cell<usize>>,
}

impl Drop for MemoryBuffer {
    fn drop(&mut self) {
        self.in_use.set(self.in_use.get() - 1);
    }
}

impl Buffer for MemoryBuffer {
    type Frozen = FrozenMemory;

    fn bytes(&self) -> &[u8] {
        &self.storage[self.start..self.end]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..self.end]
    }

    fn tailroom(&self) -> usize {
        self.storage.len() - self.end
    }

    fn capacity(&self) -> usize {
        self.storage.len() - HEADROOM
    }

    fn prepend(&mut self, len: usize) -> &mut [u8] {
        assert!(len <= self.start, "no headroom");
        self.start -= len;
        &mut self.storage[self.start..][..len]
    }

    fn append(&mut self, len: usize) -> &mut [u8] {
        self.end += len;
        &mut self.storage[self.end - len..self.end]
    }

    fn advance(&mut self, len: usize) {
        assert!(len <= self.len(), "advanced past the end");
        self.start += len;
    }

    fn truncate(&mut self, len: usize) {
        self.end = self.end.min(self.start + len);
    }

    fn checksum(&self) -> Checksum {
        self.checksum
    }

    fn request_checksum(&mut self, _: HeaderLayout) {
        unreachable!("a memory link offers no checksum offload");
    }

    fn freeze(self) -> FrozenMemory {
        FrozenMemory(Rc::new(self))
    }
}

/// A shared [`MemoryBuffer`].
#[derive(Clone, Debug)]
pub struct FrozenMemory(Rc<MemoryBuffer>);

impl AsRef<[u8]> for FrozenMemory {
    fn as_ref(&self) -> &[u8] {
        self.0.bytes()
    }
}

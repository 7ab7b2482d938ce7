//! One direction of a relayed connection.

use super::end::{End, Fault, Io};

/// The most that is read at once, and so the most that a stalled direction holds.
const BLOCK: usize = 256 << 10;
/// Less than this is copied out of its block, so that it does not pin the whole.
const SMALL: usize = BLOCK / 16;
/// Free blocks that an engine keeps.
const SPARE_BLOCKS: usize = 16;

/// The bytes on their way from one end to the other. It has no buffer unless the receiver is behind.
#[derive(Default)]
pub struct Flow {
    held: Vec<u8>,
    /// The part of `held` that has yet to be written.
    unwritten: std::ops::Range<usize>,
    /// Whether the source's stream has ended.
    pub has_ended: bool,
    /// The bytes read from the source.
    pub total: u64,
}

/// What a flow needs after a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// An event.
    None,
    /// An event, though it has moved bytes.
    Some,
    /// Another step.
    More,
}

/// Which end of a flow failed.
pub enum Broken {
    Source(Fault),
    Sink(Fault),
}

impl Flow {
    /// Moves up to a block. The end of the stream is left for the caller to pass on.
    pub fn step(&mut self, io: &mut Io, from: &mut End, to: &mut End) -> Result<Progress, Broken> {
        if self.is_holding() {
            return self.write_held(io, to).map_err(Broken::Sink);
        }
        if self.has_ended || to.is_full() {
            return Ok(Progress::None);
        }
        let block = io.blocks.current();
        let Some(len) = from.read(io.engine, block).map_err(Broken::Source)? else {
            return Ok(Progress::None);
        };
        if len == 0 {
            self.has_ended = true;
            return Ok(Progress::Some);
        }
        self.total += len as u64;
        let written = to.write(io.engine, &block[..len]).map_err(Broken::Sink)?;
        match len - written {
            0 => return Ok(Progress::More),
            1..SMALL => self.prepend(&block[written..len]),
            _ => (self.held, self.unwritten) = (io.blocks.take(), written..len),
        }
        Ok(Progress::Some)
    }

    /// Whether bytes wait for the sink.
    pub fn is_holding(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// Puts `bytes` ahead of all that has yet to be written.
    pub fn prepend(&mut self, bytes: &[u8]) {
        self.held = [bytes, &self.held[self.unwritten.clone()]].concat();
        self.unwritten = 0..self.held.len();
    }

    fn write_held(&mut self, io: &mut Io, to: &mut End) -> Result<Progress, Fault> {
        let written = to.write(io.engine, &self.held[self.unwritten.clone()])?;
        self.unwritten.start += written;
        if self.is_holding() {
            return Ok([Progress::None, Progress::Some][usize::from(written > 0)]);
        }
        io.blocks.give_back(std::mem::take(&mut self.held));
        self.unwritten = 0..0;
        Ok(Progress::More)
    }
}

/// An engine's free blocks. Every read goes into the same one until a flow has to keep it.
#[derive(Default)]
pub struct Blocks(Vec<Vec<u8>>);

impl Blocks {
    fn current(&mut self) -> &mut [u8] {
        if self.0.is_empty() {
            self.0.push(vec![0; BLOCK]);
        }
        let last = self.0.len() - 1;
        &mut self.0[last]
    }

    fn take(&mut self) -> Vec<u8> {
        self.0.pop().unwrap_or_default()
    }

    fn give_back(&mut self, block: Vec<u8>) {
        if block.len() == BLOCK && self.0.len() < SPARE_BLOCKS {
            self.0.push(block);
        }
    }
}

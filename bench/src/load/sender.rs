//! Writes the pattern to many connections, each in its turn.

use std::collections::VecDeque;

use enoline_dataplane::Engine;
use enoline_protocol::stack::{Error, Socket};

use super::pattern::Pattern;

/// Bytes written between turns of the engine, so that they are sent while still in the cache.
const PER_TURN: usize = 64 << 10;

pub struct Sender {
    /// All that has been written.
    pub total: u64,
    pattern: Pattern,
    size: usize,
    /// By [`Socket::index`].
    streams: Vec<Stream>,
    writable: VecDeque<Socket>,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    sent: u64,
    queued: Option<Socket>,
}

impl Sender {
    /// A sender that writes `size` bytes at a time.
    pub fn new(size: usize) -> Self {
        Self {
            total: 0,
            pattern: Pattern::new(size),
            size,
            streams: Vec::new(),
            writable: VecDeque::new(),
        }
    }

    pub fn add(&mut self, socket: Socket) {
        let len = self.streams.len().max(socket.index() + 1);
        self.streams.resize(len, Stream::default());
        self.streams[socket.index()] = Stream::default();
        self.wake(socket);
    }

    /// Notes that the socket can be written to again.
    #[inline]
    pub fn wake(&mut self, socket: Socket) {
        if let Some(stream) = self.streams.get_mut(socket.index())
            && stream.queued.replace(socket) != Some(socket)
        {
            self.writable.push_back(socket);
        }
    }

    pub fn sent(&self, socket: Socket) -> u64 {
        self.streams.get(socket.index()).map_or(0, |s| s.sent)
    }

    /// Writes one turn's worth. A socket that has failed drops out; its reader learns why.
    #[inline]
    pub fn send(&mut self, engine: &mut Engine) {
        let end = self.total + PER_TURN as u64;
        while self.total < end
            && let Some(socket) = self.writable.pop_front()
        {
            let stream = &mut self.streams[socket.index()];
            let len = match engine.write(socket, self.pattern.at(stream.sent, self.size)) {
                Err(Error::BadHandle) => continue,
                written => written.unwrap_or(0),
            };
            stream.sent += len as u64;
            self.total += len as u64;
            match len == self.size {
                true => self.writable.push_back(socket),
                false => stream.queued = None,
            }
        }
    }
}

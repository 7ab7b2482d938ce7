//! The application at one end of a connection.

use std::sync::LazyLock;

use enoline_protocol::stack::{Error, Event, Socket};
use enoline_protocol::time::Instant;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Ending, Report, Script};
use crate::path::up_to;
use crate::{HostId, Network, SimStack};

/// A prime, so that no mistake by a segment size or a power of two maps a stream onto itself.
const PERIOD: usize = 131_071;

/// Two periods of the bytes that every stream repeats, each from its own offset.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let period = StdRng::seed_from_u64(0).random_iter().take(PERIOD);
    period.collect::<Vec<u8>>().repeat(2)
});

/// `len` bytes of the stream `key`, from `offset`. `len` is at most a period.
fn stream(key: u64, offset: u64, len: usize) -> &'static [u8] {
    &PATTERN[((key * 7919 + offset) % PERIOD as u64) as usize..][..len]
}

pub struct End {
    pub script: Script,
    pub report: Report,
    /// Names our stream. The peer's differs in the last bit.
    key: u64,
    /// What the peer means to write.
    expected: u64,
    readable: bool,
    writable: bool,
    over: bool,
    shut_down: bool,
    next_read: Instant,
    next_write: Instant,
}

impl End {
    pub fn new(script: Script, key: u64, expected: u64) -> Self {
        Self {
            script,
            report: Report::default(),
            key,
            expected,
            readable: false,
            writable: false,
            over: false,
            shut_down: false,
            next_read: Instant::ZERO,
            next_write: Instant::ZERO,
        }
    }

    pub fn owns(&self, host: HostId, engine: usize, socket: Socket) -> bool {
        let report = &self.report;
        self.script.host == host && report.socket == Some((engine, socket)) && !report.closed
    }

    pub fn aborts(&self) -> bool {
        self.script.ending == Ending::Abort
    }

    pub fn on_event(&mut self, network: &mut Network, event: Event) {
        match event {
            Event::Connected(socket) => {
                self.report.session = Some(self.stack(network).session(socket));
                self.next_read = network.now() + self.script.first_read_after;
                self.writable = true;
            }
            Event::Readable(_) => self.readable = true,
            Event::Writable(_) => self.writable = true,
            Event::Closed(socket) => {
                self.report.error = self.stack(network).outcome(socket).err();
                self.over = true;
            }
            _ => {}
        }
    }

    /// Does what the events so far allow, and says when a pause ends.
    pub fn act(&mut self, network: &mut Network) -> Result<Instant, String> {
        let Some((_, socket)) = self.report.socket.filter(|_| !self.report.closed) else {
            return Ok(Instant::NEVER);
        };
        while self.readable && network.now() >= self.next_read {
            self.read(network, socket)?;
        }
        while self.wants_to_write() && network.now() >= self.next_write {
            self.write(network, socket);
        }
        self.consider_ending(network, socket);
        let read_at = self.readable.then_some(self.next_read);
        let write_at = self.wants_to_write().then_some(self.next_write);
        Ok((read_at.into_iter().chain(write_at)).fold(Instant::NEVER, Instant::min))
    }

    pub fn describe(&self, network: &mut Network) -> String {
        let Report { written, read, .. } = self.report;
        let (bytes, expected, error) = (self.script.bytes, self.expected, self.report.error);
        let info = (self.report.socket).map(|(_, socket)| self.stack(network).info(socket));
        format!("wrote {written}/{bytes}, read {read}/{expected}, error {error:?}, {info:?}")
    }

    fn wants_to_write(&self) -> bool {
        self.writable && self.report.written < self.script.bytes
    }

    fn read(&mut self, network: &mut Network, socket: Socket) -> Result<(), String> {
        let limit = network.random().random_range(1..=self.script.read_size);
        let (start, mut correct) = (self.report.read, true);
        let mut offset = start;
        let outcome = self.stack(network).read_with(socket, limit, |bytes| {
            correct &= bytes == stream(self.key ^ 1, offset, bytes.len());
            offset += bytes.len() as u64;
        });
        self.report.read = offset;
        if !correct || offset > self.expected {
            return Err(format!("wrong bytes between {start} and {offset}"));
        }
        match outcome {
            Ok(0) if offset < self.expected => return Err(format!("the stream ended at {offset}")),
            Ok(0) => (self.report.saw_end, self.readable) = (true, false),
            Ok(_) => {
                self.report.read_at = network.now();
                self.next_read = network.now() + up_to(network.random(), self.script.read_pause);
            }
            Err(_) => self.readable = false,
        }
        Ok(())
    }

    fn write(&mut self, network: &mut Network, socket: Socket) {
        let size = network.random().random_range(1..=self.script.write_size);
        let len = (self.script.bytes - self.report.written).min(size as u64) as usize;
        let mut offset = self.report.written;
        let outcome = self.stack(network).write_with(socket, len, |out| {
            out.copy_from_slice(stream(self.key, offset, out.len()));
            offset += out.len() as u64;
        });
        self.report.written = offset;
        self.writable = outcome == Ok(len);
        self.next_write = network.now() + up_to(network.random(), self.script.write_pause);
    }

    fn consider_ending(&mut self, network: &mut Network, socket: Socket) {
        let report = &self.report;
        let all_written = report.session.is_some() && report.written == self.script.bytes;
        let all_read = report.read == self.expected;
        let drained = report.saw_end || (report.error.is_some() && !self.readable);
        let stack = self.stack(network);
        match self.script.ending {
            _ if self.over && drained => stack.close(socket),
            Ending::Abort if all_written => stack.abort(socket),
            Ending::Close if all_written && all_read => stack.close(socket),
            Ending::HalfClose if all_written && !self.shut_down => {
                // A failure also comes as an event.
                self.shut_down = stack.shutdown(socket) != Err(Error::WouldBlock);
                return;
            }
            _ => return,
        }
        (self.report.closed, self.readable, self.writable) = (true, false, false);
    }

    fn stack<'a>(&self, network: &'a mut Network) -> &'a mut SimStack {
        let engine = self.report.socket.map_or(0, |(engine, _)| engine);
        &mut network.engines(self.script.host)[engine]
    }
}

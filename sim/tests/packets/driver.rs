//! Two stacks whose socket calls, clocks and link follow a string of bytes. Their own segments,
//! lost, repeated, reordered and altered, are the nearly valid input.
//!
//! A property test runs it on seeded bytes, and the `endpoint` fuzz target on the fuzzer's.

use std::net::SocketAddr;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use enoline_protocol::congestion::Algorithm;
use enoline_protocol::eno::{Mode, Tep};
use enoline_protocol::ip::Ecn;
use enoline_protocol::stack::{Error, Event, Limits, Listener, Options, Socket, Usage};
use enoline_protocol::tcp::EcnMode;
use enoline_protocol::time::Span;
use enoline_protocol::wire::frame::{TcpFrame, too_big, unreachable};
use enoline_protocol::wire::tcp::{Block, Flags, Header};

use crate::host::{self, Host, pattern, station};

const PORT: u16 = 80;
const MAX_STEPS: usize = 600;
/// Frames on the link in each direction, beyond which the oldest are lost.
const MAX_QUEUED: usize = 64;

/// The bytes that the applications read, plain and encrypted.
pub type Read = [usize; 2];

/// Runs `script`. Panics if a stack spins, leaks, sends a malformed segment, or delivers a wrong
/// byte on an encrypted connection.
pub fn run(script: &[u8]) -> Read {
    let mut choices = Choices(Unstructured::new(script));
    let mut ends = [1, 2].map(|number| End::new(number, &mut choices));
    for _ in 0..MAX_STEPS {
        if choices.0.is_empty() {
            break;
        }
        ends.swap(0, choices.below(2));
        step(&mut ends, &mut choices);
        ends.iter_mut().for_each(End::settle);
    }
    let [a, b] = ends.map(End::finish);
    [a[0] + b[0], a[1] + b[1]]
}

fn step([near, far]: &mut [End; 2], choices: &mut Choices) {
    match choices.below(32) {
        0 => near.connect(far.number, choices),
        1..=10 => near.call(choices),
        11..=20 => {
            for frame in std::mem::take(&mut near.host.sent) {
                far.host.deliver(&frame);
            }
        }
        21..=28 => meddle(&mut near.host, &mut far.host, choices),
        kind => {
            let span = Span::from_nanos(1 << choices.below(if kind == 29 { 40 } else { 28 }));
            for end in [near, far] {
                end.host.now += span;
            }
        }
    }
}

fn meddle(near: &mut Host, far: &mut Host, choices: &mut Choices) {
    let index = choices.below(near.sent.len().max(1));
    let Some(frame) = near.sent.get(index) else {
        return;
    };
    let frame = frame.clone();
    match choices.below(12) {
        0..=2 => drop(near.sent.remove(index)),
        3..=5 => far.deliver(&frame),
        6 => near.deliver(&too_big(&frame, choices.any::<u16>() % 1600).unwrap()),
        7 => near.deliver(&unreachable(&frame, choices.any()).unwrap()),
        _ => far.deliver(&alter(&frame, choices)),
    }
}

fn alter(frame: &[u8], choices: &mut Choices) -> Vec<u8> {
    let mut frame = TcpFrame::parse(frame).unwrap();
    let (mut header, len) = Header::parse(frame.segment).unwrap();
    let mut data = frame.segment[len..].to_vec();
    let mut raw = None;
    for _ in 0..=choices.below(3) {
        match choices.below(10) {
            0 => header.seq = choices.near(header.seq),
            1 => header.ack = choices.near(header.ack),
            2 => header.flags ^= Flags::from_bits_retain(1 << choices.below(8)),
            3 => header.window = choices.any::<u16>() >> choices.below(16),
            4 => data.resize(choices.below(3000), choices.any()),
            5 => frame.ecn = Ecn::Ce,
            6 => (header.eno, header.timestamps) = Default::default(),
            7 => raw = Some((4 + choices.below(76), choices.any::<u8>())),
            _ => {
                let start = choices.near(header.ack);
                let end = choices.near(start);
                header.sack.truncate(1);
                header.sack.push(Block { start, end });
            }
        }
    }
    // A segment has room for a SYN's options or for SACK blocks, and padding differs between them.
    if header.mss.is_some() {
        header.sack.clear();
        header
            .timestamps
            .take_if(|_| !header.flags.contains(Flags::SYN));
    }
    let mut segment = host::segment(&header, &data);
    if let Some((at, value)) = raw.filter(|&(at, _)| at < segment.len()) {
        segment[at] = value;
    }
    TcpFrame {
        segment: &segment,
        ..frame
    }
    .emit()
}

/// A stack and its application.
struct End {
    host: Host,
    number: u8,
    options: Options,
    listener: Listener,
    streams: Vec<Stream>,
    read: Read,
}

struct Stream {
    socket: Socket,
    written: usize,
    read: usize,
}

impl End {
    fn new(number: u8, choices: &mut Choices) -> Self {
        let mut limits = Limits::default();
        limits.connections = choices.of([64, 4]);
        limits.half_open = choices.of([8, 1, 0]);
        limits.time_wait = choices.of([8, 1]);
        limits.receive_memory = choices.of([1 << 20, 1 << 14]);
        let mut host = Host::new(host::config(number), limits, choices.of([512, 24]), number);
        host.stack.link_mut().ring_size = choices.of([512, 4]);
        let options = choices.options();
        let listener = host.stack.listen(PORT, &options).unwrap();
        let mut end = Self {
            host,
            number,
            options,
            listener,
            streams: Vec::new(),
            read: [0; 2],
        };
        end.connect(3 - number, choices);
        end
    }

    fn connect(&mut self, to: u8, choices: &mut Choices) {
        let v6 = choices.any();
        // With both ports fixed, opens cross and flows in TIME-WAIT come round again.
        let (from, port) = choices.of([(0, PORT), (0, PORT), (7, PORT), (7, 7)]);
        let address = |number, port| SocketAddr::new(station(number, v6).1.ip(), port);
        let options = self
            .options
            .clone()
            .local_address(address(self.number, from));
        if let Ok(socket) = self.host.stack.connect(address(to, port), &options) {
            self.streams.push(Stream {
                socket,
                written: 0,
                read: 0,
            });
        }
    }

    fn call(&mut self, choices: &mut Choices) {
        let index = choices.below(self.streams.len().max(1));
        let (stack, Some(stream)) = (&mut self.host.stack, self.streams.get_mut(index)) else {
            return;
        };
        let (socket, len) = (stream.socket, choices.of([1, 100, 1500, 9000, 30_000]));
        match choices.below(32) {
            0 => stack.close(self.streams.swap_remove(index).socket),
            1 => stack.abort(self.streams.swap_remove(index).socket),
            2 => drop(stack.shutdown(socket)),
            3 => drop(stack.rekey(socket)),
            4 => {
                let data = pattern(stream.written, len);
                stream.written += stack.write_urgent(socket, &data).unwrap_or(0);
            }
            5..=18 => {
                stream.written += stack
                    .write(socket, &pattern(stream.written, len))
                    .unwrap_or(0)
            }
            _ => {
                let mut data = vec![0; len];
                let len = stack.read(socket, &mut data).unwrap_or(0);
                let encrypted = stack.session(socket).is_ok();
                assert!(!encrypted || data[..len] == pattern(stream.read, len));
                stream.read += len;
                self.read[usize::from(encrypted)] += len;
            }
        }
    }

    fn settle(&mut self) {
        self.host.settle();
        while let Some(event) = self.host.stack.next_event() {
            if let Event::Closed(socket) = event {
                assert_ne!(self.host.stack.outcome(socket), Err(Error::WouldBlock));
            }
        }
        while let Some(socket) = self.host.stack.accept(self.listener) {
            self.streams.push(Stream {
                socket,
                written: 0,
                read: 0,
            });
        }
        let excess = self.host.sent.len().saturating_sub(MAX_QUEUED);
        self.host.sent.drain(..excess);
    }

    /// With its sockets closed and its peer gone, a stack must let go of everything by itself.
    fn finish(mut self) -> Read {
        for _ in 0..2 {
            for stream in self.streams.drain(..) {
                self.host.stack.close(stream.socket);
            }
            self.host.pass(Span::from_secs(1000));
            self.settle();
        }
        assert_eq!(self.host.stack.usage(), Usage::default());
        assert_eq!(self.host.stack.link().buffers_in_use(), 0);
        self.read
    }
}

/// Decisions drawn from the script. Once it runs out, each is the first of its kind.
struct Choices<'a>(Unstructured<'a>);

impl<'a> Choices<'a> {
    fn any<T: Arbitrary<'a> + Default>(&mut self) -> T {
        self.0.arbitrary().unwrap_or_default()
    }

    fn below(&mut self, limit: usize) -> usize {
        self.0.choose_index(limit).unwrap_or(0)
    }

    fn of<T: Copy, const N: usize>(&mut self, items: [T; N]) -> T {
        items[self.below(N)]
    }

    fn near(&mut self, number: u32) -> u32 {
        let distance = self.any::<i8>();
        number.wrapping_add_signed(i32::from(distance) << self.of([0, 0, 4, 6, 10, 24]))
    }

    fn options(&mut self) -> Options {
        let second = Duration::from_secs(1);
        let options = Options::new()
            .encryption(self.of([Mode::Prefer, Mode::Prefer, Mode::Off, Mode::Require]))
            .teps([Tep::X25519])
            .passive_role(self.below(8) == 7)
            .rekey_bytes(self.of([1 << 30, 2000]))
            .congestion(self.of([Algorithm::Cubic, Algorithm::Bbr]))
            .ecn(self.of([EcnMode::Accept, EcnMode::Request]))
            .nagle(self.any())
            .receive_buffer(self.of([1 << 20, 4096]))
            .send_buffer(self.of([1 << 20, 4096]));
        match self.below(4) {
            1 => options.keep_alive(second, second, 3),
            2 => options.user_timeout(second * 5).linger(second),
            _ => options,
        }
    }
}

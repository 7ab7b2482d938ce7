//! Streams: received from a source, or sent to a server that echoes or discards them.

use enoline_dataplane::Engine;
use enoline_protocol::stack::{Error, Event, Socket};

use super::live::Pulse;
use super::pattern::Pattern;
use super::sender::Sender;
use super::{Fault, Live, Plan, Service, Stage, Tally};

/// Connections that may be opening at once.
const AT_A_TIME: usize = 64;

pub fn drive(engine: &mut Engine, plan: &Plan, live: &Live) -> Tally {
    let mut run = Run {
        engine,
        plan,
        pulse: Pulse::new(plan, live),
        tally: Tally::default(),
        pattern: Pattern::new(0),
        sender: (plan.service != Service::Source).then(|| Sender::new(plan.size)),
        streams: Vec::new(),
        opening: 0,
        open: 0,
    };
    run.connect();
    run.begin();
    run.pulse.enter(Stage::WarmingUp);
    run.until(run.pulse.after(plan.warm_up));
    run.pulse.enter(Stage::Measuring);
    let (start, before) = (run.pulse.now, run.pulse.bytes);
    run.until(run.pulse.after(plan.duration));
    (run.tally.elapsed, run.tally.bytes) = (run.pulse.since(start), run.pulse.bytes - before);
    run.pulse.enter(Stage::Finishing);
    run.finish();
    if run.sender.is_some() {
        // Only the server's end of stream shows that it has read what we wrote.
        run.tally.elapsed = run.pulse.since(start);
        if run.tally.errors() > 0 {
            run.tally.bytes = 0;
        }
    }
    run.tally.noise = run.pulse.noise.map(|noise| noise.report());
    run.tally
}

struct Run<'a> {
    engine: &'a mut Engine,
    plan: &'a Plan,
    pulse: Pulse<'a>,
    tally: Tally,
    pattern: Pattern,
    sender: Option<Sender>,
    /// By [`Socket::index`].
    streams: Vec<Option<Stream>>,
    opening: usize,
    open: usize,
}

struct Stream {
    socket: Socket,
    step: Step,
    received: u64,
    /// Its bytes in both directions, and when that number last changed.
    moved: (u64, u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Connecting,
    Waiting,
    Streaming,
    Closing,
}

impl Run<'_> {
    fn connect(&mut self) {
        let mut left = self.plan.connections;
        while left + self.opening > 0 && !self.pulse.stopped {
            while left > 0 && self.opening < AT_A_TIME {
                left -= 1;
                match self.engine.connect(self.plan.target, &self.plan.options) {
                    Ok(socket) => self.add(socket),
                    Err(error) => self.tally.fail(error.into()),
                }
            }
            self.turn();
            self.pulse.stopped |= self.tally.errors() > 0;
        }
    }

    fn add(&mut self, socket: Socket) {
        let len = self.streams.len().max(socket.index() + 1);
        self.streams.resize_with(len, || None);
        self.streams[socket.index()] = Some(Stream {
            socket,
            step: Step::Connecting,
            received: 0,
            moved: (0, self.pulse.now),
        });
        self.opening += 1;
        self.open += 1;
    }

    /// Starts all the streams together, so that none has to open behind the others' data.
    fn begin(&mut self) {
        for stream in self.streams.iter_mut().flatten() {
            (stream.step, stream.moved.1) = (Step::Streaming, self.pulse.now);
            match &mut self.sender {
                Some(sender) => sender.add(stream.socket),
                // If this fails, the stream is counted as hung or as broken.
                None => drop(self.engine.write(stream.socket, b"!")),
            }
        }
    }

    fn until(&mut self, end: u64) {
        while self.pulse.now < end && self.open > 0 && !self.pulse.stopped {
            if let Some(sender) = &mut self.sender {
                sender.send(self.engine);
                self.pulse.bytes = sender.total;
            }
            self.turn();
        }
    }

    fn finish(&mut self) {
        for stream in self.streams.iter_mut().flatten() {
            stream.step = Step::Closing;
            // A failure has an event of its own.
            let _ = self.engine.shutdown(stream.socket);
        }
        let end = self.pulse.after(self.plan.timeout);
        while self.open > 0 && !self.pulse.stopped {
            self.turn();
            if self.pulse.now >= end {
                self.fail_silent_since(u64::MAX);
            }
        }
    }

    #[inline]
    fn turn(&mut self) {
        self.pulse.turn(self.engine);
        let ticked = self.pulse.beat(&self.tally);
        while let Some(event) = self.engine.next_event() {
            match (event, &mut self.sender) {
                (Event::Connected(socket), _) => self.connected(socket),
                (Event::Writable(socket), Some(sender)) => sender.wake(socket),
                (Event::Readable(socket) | Event::Closed(socket), _) => match self.read(socket) {
                    Err(Fault::Socket(Error::WouldBlock)) => {}
                    outcome => self.end(socket, outcome),
                },
                _ => {}
            }
        }
        if ticked {
            let limit = self.plan.timeout.as_nanos() as u64;
            self.fail_silent_since(self.pulse.now.saturating_sub(limit));
        }
    }

    fn connected(&mut self, socket: Socket) {
        if let Some(stream) = &mut self.streams[socket.index()] {
            stream.step = Step::Waiting;
            self.opening -= 1;
            self.tally.connected(self.engine.session(socket).ok());
        }
    }

    /// Reads and checks what has come. `Ok` is the proper end of the stream.
    #[inline]
    fn read(&mut self, socket: Socket) -> Result<(), Fault> {
        let stream = self.streams[socket.index()].as_mut();
        let stream = stream.ok_or(Error::BadHandle)?;
        loop {
            let mut intact = true;
            let len = self.engine.read_with(socket, usize::MAX, |run| {
                intact &= self.pattern.ends_match(stream.received, run);
                stream.received += run.len() as u64;
            })?;
            match (intact, len, &self.sender) {
                (false, ..) => return Err(Fault::WrongBytes),
                (_, 0, _) => break,
                (.., None) => self.pulse.bytes += len as u64,
                _ => {}
            }
        }
        self.tally.streamed += stream.received;
        let echoed = |sender: &Sender| [0, sender.sent(socket)].contains(&stream.received);
        match stream.step == Step::Closing && self.sender.as_ref().is_none_or(echoed) {
            true => Ok(()),
            false => Err(Fault::ClosedEarly),
        }
    }

    #[cold]
    fn fail_silent_since(&mut self, time: u64) {
        for index in 0..self.streams.len() {
            let Some(stream) = &mut self.streams[index] else {
                continue;
            };
            let socket = stream.socket;
            let bytes = stream.received + self.sender.as_ref().map_or(0, |s| s.sent(socket));
            if bytes != stream.moved.0 || stream.step == Step::Waiting {
                stream.moved = (bytes, self.pulse.now);
            }
            if stream.moved.1 < time {
                self.end(socket, Err(Fault::Hung));
            }
        }
    }

    #[cold]
    fn end(&mut self, socket: Socket, outcome: Result<(), Fault>) {
        let Some(stream) = self.streams[socket.index()].take() else {
            return;
        };
        self.open -= 1;
        self.opening -= usize::from(stream.step == Step::Connecting);
        match outcome {
            Ok(()) => self.engine.close(socket),
            Err(fault) => {
                self.engine.abort(socket);
                self.tally.fail(fault);
            }
        }
    }
}

//! Requests in flight: each one's connection, bytes and reply.

use std::collections::VecDeque;
use std::mem;

use enoline_dataplane::Engine;
use enoline_protocol::stack::{Error, Event, Options, Socket};

use super::http::Reply;
use super::live::Pulse;
use super::pattern::Pattern;
use super::{Fault, Live, Plan, Service, Tally, Workload};

/// What becomes of a connection once its request is answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Then {
    Reuse,
    Hold,
    /// The request is complete when the server has ended its stream too.
    Close,
}

/// A client that makes one request at a time on each of its connections.
pub struct Calls<'a> {
    pub pulse: Pulse<'a>,
    pub tally: Tally,
    pub then: Then,
    /// Connections that wait for a request, longest waiting first.
    pub ready: VecDeque<Socket>,
    pub held: VecDeque<Socket>,
    /// Failures since the last success.
    pub failing: usize,
    engine: &'a mut Engine,
    plan: &'a Plan,
    options: Options,
    /// By [`Socket::index`].
    calls: Vec<Option<Call>>,
    /// The connections that are in use. A scan for hung ones leaves the idle ones alone.
    busy: Vec<Socket>,
    dialect: Dialect,
    serial: u32,
}

struct Call {
    socket: Socket,
    step: Step,
    /// Its place in `busy`.
    place: u32,
    /// Where in the pattern the request starts, so that no reply fits another's request.
    serial: u32,
    sent: u32,
    received: u32,
    due: u64,
    heard: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Connecting,
    Asking,
    Closing,
    Resting,
}

enum Dialect {
    Echo(Pattern),
    /// The request, and the replies by [`Socket::index`].
    Http(Vec<u8>, Vec<Reply>),
}

impl<'a> Calls<'a> {
    pub fn new(engine: &'a mut Engine, plan: &'a Plan, live: &'a Live) -> Self {
        let resume = plan.workload != Workload::Fresh;
        Self {
            pulse: Pulse::new(plan, live),
            tally: Tally::default(),
            then: Then::Hold,
            ready: VecDeque::new(),
            held: VecDeque::new(),
            failing: 0,
            engine,
            plan,
            options: match resume {
                true => plan.options.clone(),
                false => plan.options.clone().resume(false).cache(false),
            },
            calls: Vec::new(),
            busy: Vec::new(),
            dialect: match &plan.service {
                Service::Http(path) => Dialect::Http(path.request(plan.target), Vec::new()),
                _ => Dialect::Echo(Pattern::new(plan.size)),
            },
            serial: 0,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.busy.len()
    }

    /// Starts a request that was due at `due`, on a new connection if none is ready.
    #[inline]
    pub fn start(&mut self, due: u64) {
        while let Some(socket) = self.ready.pop_front() {
            if self.call(socket).is_some() {
                self.begin(socket, Step::Asking, due);
                return self.attempt(socket, Self::send);
            }
        }
        match self.engine.connect(self.plan.target, &self.options) {
            Ok(socket) => self.begin(socket, Step::Connecting, due),
            Err(error) => self.count(error.into()),
        }
    }

    /// Takes a turn of the engine and handles its events.
    #[inline]
    pub fn turn(&mut self) {
        self.pulse.turn(self.engine);
        let ticked = self.pulse.beat(&self.tally);
        while let Some(event) = self.engine.next_event() {
            match event {
                Event::Connected(socket) => self.attempt(socket, Self::connected),
                Event::Writable(socket) => self.attempt(socket, Self::send),
                Event::Readable(socket) | Event::Closed(socket) => {
                    self.attempt(socket, Self::receive);
                }
                _ => {}
            }
        }
        if ticked {
            let limit = self.plan.timeout.as_nanos() as u64;
            self.fail_silent_since(self.pulse.now.saturating_sub(limit));
        }
    }

    /// Counts as hung each request that has made no progress since `time`.
    pub fn fail_silent_since(&mut self, time: u64) {
        for place in (0..self.busy.len()).rev() {
            let socket = self.busy[place];
            if self.call(socket).is_some_and(|call| call.heard < time) {
                self.fail(socket, Fault::Hung);
            }
        }
    }

    #[inline]
    fn begin(&mut self, socket: Socket, step: Step, due: u64) {
        let index = socket.index();
        if index >= self.calls.len() {
            self.calls.resize_with(index + 1, || None);
        }
        if let Dialect::Http(_, replies) = &mut self.dialect {
            replies.resize_with(self.calls.len(), Reply::default);
            replies[index].reset();
        }
        self.serial = self.serial.wrapping_add(1);
        self.calls[index] = Some(Call {
            socket,
            step,
            place: self.busy.len() as u32,
            serial: self.serial,
            sent: 0,
            received: 0,
            due,
            heard: self.pulse.now,
        });
        self.busy.push(socket);
    }

    fn connected(&mut self, socket: Socket) -> Result<(), Fault> {
        self.tally.connected(self.engine.session(socket).ok());
        self.call(socket).ok_or(Error::BadHandle)?.step = Step::Asking;
        self.send(socket)
    }

    #[inline]
    fn send(&mut self, socket: Socket) -> Result<(), Fault> {
        let call = self.calls[socket.index()].as_mut();
        let Some(call) = call.filter(|call| call.step == Step::Asking) else {
            return Ok(());
        };
        let request = match &self.dialect {
            Dialect::Echo(pattern) => pattern.at(call.serial.into(), self.plan.size),
            Dialect::Http(request, _) => request,
        };
        if let rest @ [_, ..] = &request[call.sent as usize..] {
            call.sent += self.engine.write(socket, rest)? as u32;
        }
        Ok(())
    }

    #[inline]
    fn receive(&mut self, socket: Socket) -> Result<(), Fault> {
        loop {
            let call = self.call(socket).ok_or(Error::BadHandle)?;
            if call.step != Step::Asking {
                return self.expect_end(socket);
            }
            if let Some(reusable) = self.read_reply(socket)?
                && !self.answered(socket, reusable)?
            {
                return Ok(());
            }
        }
    }

    /// Reads what there is. Once the reply is whole, says whether the connection can take another.
    #[inline]
    fn read_reply(&mut self, socket: Socket) -> Result<Option<bool>, Fault> {
        let call = self.calls[socket.index()].as_mut();
        let call = call.ok_or(Error::BadHandle)?;
        let (len, whole) = match &mut self.dialect {
            Dialect::Echo(pattern) => {
                let sent = pattern.at(call.serial.into(), call.sent as usize);
                let mut expected = Some(&sent[call.received as usize..]);
                let len = self.engine.read_with(socket, usize::MAX, |run| {
                    expected = expected.and_then(|bytes| bytes.strip_prefix(run));
                })?;
                expected.ok_or(Fault::WrongBytes)?;
                call.received += len as u32;
                self.pulse.bytes += len as u64;
                let whole = call.received as usize == self.plan.size;
                (len, whole.then_some(true))
            }
            Dialect::Http(_, replies) => {
                let (reply, mut body) = (&mut replies[socket.index()], Ok::<_, Fault>(0));
                let len = self.engine.read_with(socket, usize::MAX, |run| {
                    body = body.and_then(|body| Ok(body + reply.feed(run)?));
                })?;
                self.pulse.bytes += body?;
                if len == 0 {
                    reply.end();
                }
                (len, reply.is_done().then(|| !reply.closes()))
            }
        };
        call.heard = self.pulse.now;
        match (len, whole) {
            (0, None) => Err(Fault::ClosedEarly),
            _ => Ok(whole),
        }
    }

    /// Says whether the connection now waits for the end of its stream.
    #[inline]
    fn answered(&mut self, socket: Socket, reusable: bool) -> Result<bool, Fault> {
        let call = self.calls[socket.index()].as_mut();
        let call = call.ok_or(Error::BadHandle)?;
        (self.tally.latency).saturating_record(self.pulse.now - call.due);
        let queue = match self.then {
            Then::Reuse if reusable => &mut self.ready,
            Then::Hold if reusable => &mut self.held,
            _ if self.then == Then::Hold && self.plan.workload == Workload::Idle => {
                return Err(Fault::ClosedEarly);
            }
            _ => {
                call.step = Step::Closing;
                self.engine.shutdown(socket)?;
                return Ok(true);
            }
        };
        queue.push_back(socket);
        self.complete(socket);
        Ok(false)
    }

    /// Handles news of a connection on which no reply is due.
    fn expect_end(&mut self, socket: Socket) -> Result<(), Fault> {
        if !self.engine.peek(socket)?.is_empty() {
            return Err(Fault::WrongBytes);
        }
        if self.call(socket).map(|call| call.step) != Some(Step::Closing) {
            return Err(Fault::ClosedEarly);
        }
        self.complete(socket);
        self.calls[socket.index()] = None;
        self.engine.close(socket);
        Ok(())
    }

    #[inline]
    fn complete(&mut self, socket: Socket) {
        self.pulse.completed += 1;
        self.failing = 0;
        self.rest(socket);
    }

    #[inline]
    fn rest(&mut self, socket: Socket) {
        let Some(call) = self.call(socket) else {
            return;
        };
        if mem::replace(&mut call.step, Step::Resting) != Step::Resting {
            let place = call.place;
            self.busy.swap_remove(place as usize);
            let moved = self.busy.get(place as usize).copied();
            if let Some(moved) = moved.and_then(|socket| self.call(socket)) {
                moved.place = place;
            }
        }
    }

    #[inline]
    fn attempt(&mut self, socket: Socket, act: impl Fn(&mut Self, Socket) -> Result<(), Fault>) {
        match act(self, socket) {
            Ok(()) | Err(Fault::Socket(Error::WouldBlock)) => {}
            Err(fault) => self.fail(socket, fault),
        }
    }

    #[cold]
    fn fail(&mut self, socket: Socket, fault: Fault) {
        self.rest(socket);
        self.calls[socket.index()] = None;
        self.engine.abort(socket);
        self.count(fault);
    }

    fn count(&mut self, fault: Fault) {
        self.failing += 1;
        self.tally.fail(fault);
    }

    /// The socket's call, unless the socket has failed since it was queued.
    #[inline]
    fn call(&mut self, socket: Socket) -> Option<&mut Call> {
        let call = self.calls.get_mut(socket.index())?.as_mut();
        call.filter(|call| call.socket == socket)
    }
}

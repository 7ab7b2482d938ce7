//! The loop that the services share: it accepts connections and gives each its turn.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use enoline::{Engine, Error, Event, Socket};

use crate::cli::signals;

/// About the most bytes that a connection moves before the next one has its turn.
pub const SHARE: usize = 64 << 10;
/// How many whole shares are moved before the engine looks at its port again.
const SHARES_PER_TURN: usize = 4;
/// Reading the clock on every turn would cost a busy engine more than timeouts are worth.
const TURNS_PER_CLOCK_READING: u32 = 32;
const TICK: Duration = Duration::from_millis(100);
/// Each tick looks for overdue connections in one part of the table.
const TICKS_PER_SWEEP: usize = 10;

/// What a server does with its connections.
pub trait Service {
    /// What it remembers of one connection.
    type State;

    /// The state of a connection that has just been accepted.
    fn open(&mut self) -> Self::State;

    /// Does up to a [`SHARE`] of work. [`Error::WouldBlock`] waits for the socket's next event, and
    /// any other error resets the connection.
    fn step(
        &mut self,
        engine: &mut Engine,
        socket: Socket,
        state: &mut Self::State,
    ) -> Result<Step, Error>;

    /// Tells the time, about ten times a second.
    fn tick(&mut self, _now: Instant) {}

    /// Whether the connection should have a step although its socket has no news.
    fn is_overdue(&self, _state: &Self::State) -> bool {
        false
    }
}

/// What a connection needs after a step.
pub enum Step {
    /// Another step, when the others have had theirs.
    Again,
    /// To be closed.
    Close,
}

/// Serves the engine's listeners until a signal comes, and then resets the open connections.
pub fn run<S: Service>(engine: &mut Engine, service: S) {
    let mut server = Server {
        service,
        slots: Vec::new(),
        ready: VecDeque::new(),
        ticked_at: Instant::now(),
        swept: 0,
    };
    while signals::received().is_none() {
        for _ in 0..TURNS_PER_CLOCK_READING {
            server.turn(engine);
        }
        server.keep_time();
    }
    for slot in server.slots.iter().flatten() {
        engine.abort(slot.socket);
    }
}

struct Server<S: Service> {
    service: S,
    /// By [`Socket::index`].
    slots: Vec<Option<Slot<S::State>>>,
    /// The indices of the connections that are owed a step.
    ready: VecDeque<usize>,
    ticked_at: Instant,
    swept: usize,
}

struct Slot<T> {
    socket: Socket,
    is_ready: bool,
    state: T,
}

impl<S: Service> Server<S> {
    fn turn(&mut self, engine: &mut Engine) {
        match self.ready.is_empty() {
            true => engine.wait(),
            false => engine.poll(),
        }
        while let Some(event) = engine.next_event() {
            match event {
                Event::Acceptable(listener) => {
                    while let Some(socket) = engine.accept(listener) {
                        self.admit(socket);
                    }
                }
                Event::Readable(socket) | Event::Writable(socket) | Event::Closed(socket) => {
                    self.wake(socket.index());
                }
                _ => {}
            }
        }
        let mut shares = 0;
        for _ in 0..self.ready.len() {
            if shares < SHARES_PER_TURN
                && let Some(index) = self.ready.pop_front()
            {
                shares += usize::from(self.step(engine, index));
            }
        }
    }

    fn admit(&mut self, socket: Socket) {
        if self.slots.len() <= socket.index() {
            self.slots.resize_with(socket.index() + 1, || None);
        }
        self.slots[socket.index()] = Some(Slot {
            socket,
            is_ready: false,
            state: self.service.open(),
        });
    }

    fn wake(&mut self, index: usize) {
        if let Some(Some(slot)) = self.slots.get_mut(index)
            && !std::mem::replace(&mut slot.is_ready, true)
        {
            self.ready.push_back(index);
        }
    }

    /// Says whether the connection used its whole share.
    fn step(&mut self, engine: &mut Engine, index: usize) -> bool {
        let Some(slot) = &mut self.slots[index] else {
            return false;
        };
        match self.service.step(engine, slot.socket, &mut slot.state) {
            Ok(Step::Again) => {
                self.ready.push_back(index);
                return true;
            }
            Err(Error::WouldBlock) => {
                slot.is_ready = false;
                return false;
            }
            Ok(Step::Close) => engine.close(slot.socket),
            Err(_) => engine.abort(slot.socket),
        }
        self.slots[index] = None;
        false
    }

    fn keep_time(&mut self) {
        let now = Instant::now();
        if now - self.ticked_at < TICK {
            return;
        }
        self.ticked_at = now;
        self.service.tick(now);
        for _ in 0..self.slots.len().div_ceil(TICKS_PER_SWEEP) {
            self.swept = (self.swept + 1) % self.slots.len();
            let slot = self.slots[self.swept].as_ref();
            if slot.is_some_and(|slot| self.service.is_overdue(&slot.state)) {
                self.wake(self.swept);
            }
        }
    }
}

//! One engine's loop: it gathers events from the stack and from epoll, and steps the connections.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use enoline::{Engine, Event, Listener};
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;
use slab::Slab;

use super::connection::{Connection, Ending, Stage, Step};
use super::end::{End, Fault, Io, Side};
use super::kernel::Stream;
use super::names::{Lookups, Resolver};
use super::{Entrance, Route, Service};
use crate::cli::console::note;
use crate::cli::signals;

/// How often a busy engine asks epoll for news.
const EPOLL_INTERVAL: Duration = Duration::from_micros(10);
/// The most events, accepts or steps between two turns of the engine.
const BATCH: usize = 64;
/// Bursts that are received before any is passed on. A write to the kernel costs a wake-up of its
/// reader, whatever its size.
const BURSTS: usize = 6;
const TICK: Duration = Duration::from_millis(20);
/// The slots that one tick searches for timeouts: this many, or enough to see all in a second.
const SWEEP: usize = 1024;
const TICKS_PER_SECOND: usize = 50;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Epoll's tokens from here up name a listener by its number. Those below name a connection's end.
const LISTENERS: u64 = 1 << 62;
const LOOKUPS: u64 = u64::MAX;

/// The relay of one engine.
pub struct Reactor<'a> {
    io: Io<'a>,
    doors: Vec<Door>,
    connections: Slab<Connection>,
    /// The slots of the connections that are owed a step.
    ready: VecDeque<usize>,
    polled_at: Instant,
    ticked_at: Instant,
    warned_at: Option<Instant>,
    swept: usize,
}

/// A service, as one engine sees it.
struct Door {
    service: Arc<Service>,
    /// Whether its kernel listener may have connections waiting.
    has_callers: bool,
    /// When to check its backends next, on the one engine that does.
    check_at: Option<Instant>,
}

impl<'a> Reactor<'a> {
    /// Starts to listen for each service.
    pub fn new(
        engine: &'a mut Engine,
        services: &[Arc<Service>],
        resolver: Option<Resolver>,
        checks_health: bool,
    ) -> anyhow::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC).context("cannot make an epoll")?;
        let watch = |fd, token| {
            let flags = EventFlags::IN | EventFlags::ET;
            epoll::add(&epoll, fd, EventData::new_u64(token), flags).context("cannot use epoll")
        };
        for (token, service) in (LISTENERS..).zip(services) {
            match &service.entrance {
                Entrance::Kernel(listener) => watch(listener.as_fd(), token)?,
                Entrance::Port(port) => {
                    let listening = engine.listen(*port, &service.options);
                    listening.with_context(|| format!("cannot listen on port {port}"))?;
                }
            }
        }
        let lookups = resolver.map(Lookups::new).transpose()?;
        if let Some(lookups) = &lookups {
            watch(lookups.bell(), LOOKUPS)?;
        }
        let now = Instant::now();
        let door = |service: &Arc<Service>| Door {
            service: Arc::clone(service),
            has_callers: false,
            check_at: checks_health.then_some(now),
        };
        Ok(Self {
            io: Io {
                engine,
                epoll,
                tokens: Vec::new(),
                blocks: Default::default(),
                lookups,
                now,
            },
            doors: services.iter().map(door).collect(),
            connections: Slab::new(),
            ready: VecDeque::new(),
            polled_at: now,
            ticked_at: now,
            warned_at: None,
            swept: 0,
        })
    }

    /// Relays until a signal comes, and then resets the open connections.
    pub fn run(mut self) {
        while signals::received().is_none() {
            self.turn();
        }
        let ending = Ending {
            by: None,
            fault: Some(Fault::Stopped),
        };
        for connection in self.connections.drain() {
            connection.finish(&mut self.io, ending);
        }
    }

    fn turn(&mut self) {
        self.io.now = Instant::now();
        for _ in 0..BURSTS {
            self.io.engine.poll();
            if !self.take_stack_events() {
                break;
            }
        }
        if self.ready.is_empty() || self.io.now - self.polled_at >= EPOLL_INTERVAL {
            self.take_kernel_events();
        }
        if self.io.now - self.ticked_at >= TICK {
            self.tick();
        }
        if self.ready.is_empty() {
            return self.io.engine.rest(self.io.epoll.as_fd(), TICK);
        }
        for _ in 0..self.ready.len().min(BATCH) {
            if let Some(slot) = self.ready.pop_front() {
                self.step(slot);
            }
        }
    }

    /// Says whether there were any.
    fn take_stack_events(&mut self) -> bool {
        let mut has_news = false;
        while let Some(event) = self.io.engine.next_event() {
            has_news = true;
            let socket = match event {
                Event::Acceptable(listener) => {
                    self.accept_from_stack(listener);
                    continue;
                }
                Event::Connected(socket) | Event::Closed(socket) => socket,
                Event::Readable(socket) | Event::Writable(socket) => socket,
                _ => continue,
            };
            let end = self.wake_end(self.io.tokens[socket.index()]);
            if let (Some(End::Stack { is_connected, .. }), Event::Connected(_)) = (end, event) {
                *is_connected = true;
            }
        }
        has_news
    }

    fn take_kernel_events(&mut self) {
        self.polled_at = self.io.now;
        let mut events = [MaybeUninit::uninit(); BATCH];
        let events = epoll::wait(&self.io.epoll, &mut events, Some(&Timespec::default()));
        for event in events.map_or(&[][..], |(events, _)| events) {
            match event.data.u64() {
                LOOKUPS => self.take_answers(),
                token @ LISTENERS.. => self.doors[(token - LISTENERS) as usize].has_callers = true,
                token => {
                    if let Some(End::Kernel(stream)) = self.wake_end(token) {
                        stream.notice(event.flags);
                    }
                }
            }
        }
        for door in 0..self.doors.len() {
            if self.doors[door].has_callers {
                self.accept_from_kernel(door);
            }
        }
    }

    fn take_answers(&mut self) {
        while let Some(answer) = self.io.lookups.as_ref().and_then(Lookups::answer) {
            if let Some(Stage::Opening(opening)) = self.wake(answer.slot).map(|c| &mut c.stage) {
                opening.learn(answer.number, answer.addresses);
            }
        }
    }

    fn accept_from_stack(&mut self, listener: Listener) {
        let is_its = |door: &Door| matches!(door.service.entrance, Entrance::Port(p) if p == listener.port());
        let Some(door) = self.doors.iter().position(is_its) else {
            return;
        };
        while let Some(socket) = self.io.engine.accept(listener) {
            let client = End::Stack {
                socket,
                is_connected: true,
            };
            match self.io.engine.info(socket) {
                Ok(info) => self.admit(door, client, info.peer),
                Err(_) => self.io.engine.abort(socket),
            }
        }
    }

    fn accept_from_kernel(&mut self, door: usize) {
        for _ in 0..BATCH {
            let Entrance::Kernel(listener) = &self.doors[door].service.entrance else {
                break;
            };
            match Stream::accept(listener) {
                Ok((stream, peer)) => self.admit(door, End::Kernel(stream), peer),
                Err(Errno::CONNABORTED) => {}
                // After a shortage the callers stay in the kernel's queue until the next tick.
                Err(error) => {
                    self.doors[door].has_callers = false;
                    return self.warn_of(error.into());
                }
            }
        }
    }

    fn admit(&mut self, door: usize, client: End, peer: SocketAddr) {
        let service = Arc::clone(&self.doors[door].service);
        let token = Side::Client.token(self.connections.vacant_key());
        let fault = match client.watch(&mut self.io, token) {
            Ok(()) if service.open.admit(service.limits.connections) => None,
            Ok(()) => Some(Fault::TooManyConnections),
            Err(fault) => Some(fault),
        };
        let connection = Connection::new(service, client, Some(peer), self.io.now);
        match fault {
            None => self.start(connection),
            Some(_) => self.finish(connection, Ending { by: None, fault }),
        }
    }

    fn start(&mut self, connection: Connection) {
        let slot = self.connections.insert(connection);
        self.wake(slot);
    }

    fn wake(&mut self, slot: usize) -> Option<&mut Connection> {
        let connection = self.connections.get_mut(slot)?;
        if !std::mem::replace(&mut connection.is_ready, true) {
            self.ready.push_back(slot);
        }
        Some(connection)
    }

    fn wake_end(&mut self, token: u64) -> Option<&mut End> {
        let (slot, side) = Side::of(token);
        self.wake(slot).map(|connection| connection.end(side))
    }

    fn step(&mut self, slot: usize) {
        let connection = &mut self.connections[slot];
        match connection.step(&mut self.io, slot) {
            Step::Wait => connection.is_ready = false,
            Step::Again => self.ready.push_back(slot),
            Step::Finish(ending) => {
                let connection = self.connections.remove(slot);
                if connection.peer.is_some() {
                    connection.service.open.release();
                }
                self.finish(connection, ending);
            }
        }
    }

    fn finish(&mut self, connection: Connection, ending: Ending) {
        ending.fault.inspect(|&fault| self.warn_of(fault));
        connection.finish(&mut self.io, ending);
    }

    /// Tells of the faults that only the operator can cure.
    fn warn_of(&mut self, fault: Fault) {
        let cure = match fault {
            Fault::Kernel(Errno::MFILE) => "; raise the hard limit of `ulimit -n`",
            Fault::TooManyConnections | Fault::BackendsFull | Fault::Loop => "",
            _ if fault.is_shortage() => "",
            _ => return,
        };
        let now = self.io.now;
        if self.warned_at.is_none_or(|at| now - at >= WARNING_INTERVAL) {
            self.warned_at = Some(now);
            note!("warning: cannot serve a connection: {fault}{cure}");
        }
    }

    #[cold]
    fn tick(&mut self) {
        let now = self.io.now;
        self.ticked_at = now;
        for door in 0..self.doors.len() {
            self.doors[door].has_callers =
                matches!(self.doors[door].service.entrance, Entrance::Kernel(_));
            self.check_health(door);
        }
        let slots = self.connections.capacity();
        for _ in 0..slots.min(SWEEP).max(slots / TICKS_PER_SECOND) {
            self.swept = (self.swept + 1) % slots;
            if (self.connections.get(self.swept)).is_some_and(|c| c.is_due(now)) {
                self.wake(self.swept);
            }
        }
    }

    /// A check is a connection with no client.
    fn check_health(&mut self, door: usize) {
        let (now, door) = (self.io.now, &mut self.doors[door]);
        let service = Arc::clone(&door.service);
        let Route::Pool(pool) = &service.route else {
            return;
        };
        let interval = pool.settings().check_interval;
        if interval.is_zero() || door.check_at.is_none_or(|at| now < at) {
            return;
        }
        door.check_at = Some(now + interval);
        for member in pool.begin_checks() {
            let mut check = Connection::new(Arc::clone(&service), End::Absent, None, now);
            check.member = Some(member);
            self.start(check);
        }
    }
}

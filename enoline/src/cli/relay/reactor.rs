//! One engine's relay: it takes events from the stack and from epoll, and steps the connections.

use std::collections::{HashSet, VecDeque};
use std::mem::MaybeUninit;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use enoline::{Engine, Socket};
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;
use slab::Slab;

use super::Service;
use super::connection::{Connection, Ending, Stage, Step};
use super::end::{End, Fault, Io, Side};
use super::kernel::Stream;
use super::names::{Lookups, Resolver};
use crate::cli::console::note;

/// How often a busy engine asks epoll for news.
const EPOLL_INTERVAL: Duration = Duration::from_micros(10);
/// The most events, accepts or steps between two turns of the engine.
const BATCH: usize = 64;
/// The batches of callers that a kernel listener may have waiting when it is closed.
const LAST_BATCHES: usize = 1024;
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
    doors: Doors,
    connections: Slab<Connection>,
    /// The slots of the connections that are owed a step.
    ready: VecDeque<usize>,
    polled_at: Instant,
    ticked_at: Instant,
    warned_at: Option<Instant>,
    swept: usize,
}

/// An engine's relaying listeners.
#[derive(Default)]
pub struct Doors {
    kernel: Vec<KernelDoor>,
    /// The services whose backends this engine checks, and when it next does.
    checked: Vec<(Arc<Service>, Instant)>,
    has_any: bool,
}

struct KernelDoor {
    service: Arc<Service>,
    socket: Arc<TcpListener>,
    /// Whether connections may be waiting.
    has_callers: bool,
}

impl Doors {
    /// Adds a listener on our stack, whose connections come by [`Reactor::admit_from_stack`].
    pub fn add_stack(&mut self, service: &Arc<Service>, checks_health: bool) {
        self.has_any = true;
        if checks_health {
            self.checked.push((Arc::clone(service), Instant::now()));
        }
    }

    /// Adds a listener in the kernel.
    pub fn add_kernel(&mut self, service: &Arc<Service>, socket: &Arc<TcpListener>) {
        self.has_any = true;
        self.kernel.push(KernelDoor {
            service: Arc::clone(service),
            socket: Arc::clone(socket),
            has_callers: true,
        });
    }
}

impl<'a> Reactor<'a> {
    /// A relay with no listener.
    pub fn new(engine: &'a mut Engine) -> anyhow::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            io: Io {
                engine,
                epoll: epoll::create(CreateFlags::CLOEXEC).context("cannot make an epoll")?,
                tokens: Vec::new(),
                blocks: Default::default(),
                lookups: None,
                now,
            },
            doors: Doors::default(),
            connections: Slab::new(),
            ready: VecDeque::new(),
            polled_at: now,
            ticked_at: now,
            warned_at: None,
            swept: 0,
        })
    }

    /// The engine, whose turns and events are the caller's to take.
    #[inline]
    pub fn engine(&mut self) -> &mut Engine {
        self.io.engine
    }

    /// Whether it has a listener or a connection, and so needs [`work`](Self::work).
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.doors.has_any || !self.connections.is_empty()
    }

    /// Replaces the listeners. One that goes first gives up the callers that wait at it.
    pub fn set_doors(&mut self, doors: Doors, resolver: Option<&Resolver>) {
        let staying: HashSet<_> = doors
            .kernel
            .iter()
            .map(|d| Arc::as_ptr(&d.socket))
            .collect();
        for door in 0..self.doors.kernel.len() {
            let socket = Arc::clone(&self.doors.kernel[door].socket);
            self.doors.kernel[door].has_callers = !staying.contains(&Arc::as_ptr(&socket));
            for _ in 0..LAST_BATCHES {
                self.accept_from_kernel(door);
            }
            let _ = epoll::delete(&self.io.epoll, &*socket);
        }
        self.doors = doors;
        // Each tick looks at the listeners too, so one that epoll refuses is only slower.
        for (token, door) in (LISTENERS..).zip(&self.doors.kernel) {
            let _ = self.watch(door.socket.as_fd(), token);
        }
        if let (None, Some(resolver)) = (&self.io.lookups, resolver) {
            let lookups = Lookups::new(resolver.clone()).and_then(|lookups| {
                self.watch(lookups.bell(), LOOKUPS)?;
                Ok(lookups)
            });
            let warn = |error: &_| note!("warning: cannot look names up: {error:#}");
            self.io.lookups = lookups.inspect_err(warn).ok();
        }
    }

    /// Begins a turn, and gives its time.
    #[inline]
    pub fn read_clock(&mut self) -> Instant {
        self.io.now = Instant::now();
        self.io.now
    }

    /// Takes a connection that has just been accepted on our stack.
    pub fn admit_from_stack(&mut self, socket: Socket, service: &Arc<Service>) {
        let client = End::Stack {
            socket,
            is_connected: true,
        };
        match self.io.engine.info(socket) {
            Ok(info) => self.admit(Arc::clone(service), client, info.peer),
            Err(_) => self.io.engine.abort(socket),
        }
    }

    /// Takes news of one of its sockets.
    pub fn notice(&mut self, socket: Socket) {
        self.wake_socket(socket);
    }

    /// Takes the news that one of its sockets has connected.
    pub fn notice_connected(&mut self, socket: Socket) {
        if let Some(End::Stack { is_connected, .. }) = self.wake_socket(socket) {
            *is_connected = true;
        }
    }

    /// Ends a turn: asks epoll for news, and steps the connections that have some. With none, and
    /// if it `may_rest`, it gives up the CPU.
    pub fn work(&mut self, may_rest: bool) {
        if (may_rest && self.ready.is_empty()) || self.io.now - self.polled_at >= EPOLL_INTERVAL {
            self.take_kernel_events();
        }
        if self.io.now - self.ticked_at >= TICK {
            self.tick();
        }
        if may_rest && self.ready.is_empty() {
            return self.io.engine.rest(self.io.epoll.as_fd(), TICK);
        }
        for _ in 0..self.ready.len().min(BATCH) {
            if let Some(slot) = self.ready.pop_front() {
                self.step(slot);
            }
        }
    }

    /// Resets the open connections.
    pub fn stop(mut self) {
        self.read_clock();
        let ending = Ending {
            by: None,
            fault: Some(Fault::Stopped),
        };
        for connection in self.connections.drain() {
            connection.finish(&mut self.io, ending);
        }
    }

    fn watch(&self, fd: BorrowedFd<'_>, token: u64) -> rustix::io::Result<()> {
        let flags = EventFlags::IN | EventFlags::ET;
        epoll::add(&self.io.epoll, fd, EventData::new_u64(token), flags)
    }

    fn take_kernel_events(&mut self) {
        self.polled_at = self.io.now;
        let mut events = [MaybeUninit::uninit(); BATCH];
        let events = epoll::wait(&self.io.epoll, &mut events, Some(&Timespec::default()));
        for event in events.map_or(&[][..], |(events, _)| events) {
            match event.data.u64() {
                LOOKUPS => self.take_answers(),
                token @ LISTENERS.. => {
                    self.doors.kernel[(token - LISTENERS) as usize].has_callers = true
                }
                token => {
                    if let Some(End::Kernel(stream)) = self.wake_end(token) {
                        stream.notice(event.flags);
                    }
                }
            }
        }
        for door in 0..self.doors.kernel.len() {
            self.accept_from_kernel(door);
        }
    }

    fn take_answers(&mut self) {
        while let Some(answer) = self.io.lookups.as_ref().and_then(Lookups::answer) {
            if let Some(Stage::Opening(opening)) = self.wake(answer.slot).map(|c| &mut c.stage) {
                opening.learn(answer.number, answer.addresses);
            }
        }
    }

    fn accept_from_kernel(&mut self, door: usize) {
        for _ in 0..BATCH {
            let door = &mut self.doors.kernel[door];
            if !door.has_callers {
                return;
            }
            match Stream::accept(&door.socket) {
                Ok((stream, peer)) => {
                    let service = Arc::clone(&door.service);
                    self.admit(service, End::Kernel(stream), peer);
                }
                Err(Errno::CONNABORTED) => {}
                // After a shortage the callers stay in the kernel's queue until the next tick.
                Err(error) => {
                    door.has_callers = false;
                    self.warn_of(error.into());
                }
            }
        }
    }

    fn admit(&mut self, service: Arc<Service>, client: End, peer: SocketAddr) {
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

    fn wake_socket(&mut self, socket: Socket) -> Option<&mut End> {
        self.wake_end(*self.io.tokens.get(socket.index())?)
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
        for door in &mut self.doors.kernel {
            door.has_callers = true;
        }
        for door in 0..self.doors.checked.len() {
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
        let (now, (service, check_at)) = (self.io.now, &mut self.doors.checked[door]);
        if now < *check_at {
            return;
        }
        let service = Arc::clone(service);
        let Some(pool) = service
            .pool()
            .filter(|p| !p.settings().check_interval.is_zero())
        else {
            return;
        };
        *check_at = now + pool.settings().check_interval;
        for member in pool.begin_checks() {
            let mut check = Connection::new(Arc::clone(&service), End::Absent, None, now);
            check.member = Some(member);
            self.start(check);
        }
    }
}

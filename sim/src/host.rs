//! A simulated machine: one or more engines behind one NIC.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use enoline_control::{Client, Control, Pace};
use enoline_protocol::ip::{self, IpNet};
use enoline_protocol::memory::MemoryLink;
use enoline_protocol::stack::{Limits, Stack};
use enoline_protocol::time::{Instant, Span};
use enoline_protocol::wire::ethernet::Mac;
use rand::RngExt;
use rand::rngs::StdRng;

/// How long a full ring takes to drain.
const RING_DELAY: Span = Span::from_micros(5);
/// How often an engine that waits for its pool tries again.
const POOL_DELAY: Span = Span::from_millis(5);

/// One engine's stack.
pub type SimStack = Stack<MemoryLink, Client>;

/// Picks the engine that receives a frame, or `None` for all of them.
pub(crate) type Steering = Box<dyn FnMut(&[u8]) -> Option<usize>>;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

/// A host's place in its network: the first one added is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub u8);

impl HostId {
    /// Its MAC.
    pub fn mac(self) -> Mac {
        [2, 0, 0, 0, 0, self.0]
    }

    /// Its address: 10.0.0.1/16 and fd00::1/64 for the first host, and so on.
    pub fn ip(self, family: Family) -> IpAddr {
        let number = u16::from(self.0) + 1;
        match family {
            Family::V4 => Ipv4Addr::from_bits(10 << 24 | u32::from(number)).into(),
            Family::V6 => Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, number).into(),
        }
    }

    /// Its address with `port`.
    pub fn address(self, family: Family, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip(family), port)
    }
}

/// A host's settings, as [`Network::add_host_with`](crate::Network::add_host_with) offers them.
#[derive(Clone, Debug)]
pub struct HostConfig {
    /// Its addresses, routes and MTU. The MAC must stay as it is.
    pub ip: ip::Config,
    /// Each engine's limits.
    pub limits: Limits,
    /// Key management, which the engines share. No keys are made ahead of need unless this asks.
    pub keys: enoline_control::Config,
    /// How many engines it runs.
    pub engines: usize,
    /// Each engine's packet buffers.
    pub pool_size: usize,
    /// The frames of data that an engine can send in one turn.
    pub ring_size: usize,
}

impl HostConfig {
    pub(crate) fn new(id: HostId) -> Self {
        let mut ip = ip::Config::new(id.mac(), IpNet::new_assert(id.ip(Family::V4), 16));
        ip.addresses.push(IpNet::new_assert(id.ip(Family::V6), 64));
        let mut keys = enoline_control::Config::default();
        (keys.pool_size, keys.key_reuse) = (0, Span::ZERO);
        Self {
            ip,
            limits: Limits::default(),
            keys,
            engines: 1,
            pool_size: 32_768,
            ring_size: 1024,
        }
    }
}

pub(crate) struct Host {
    pub engines: Vec<SimStack>,
    pub control: Control,
    pub steering: Steering,
    /// The frames that the next turn receives.
    pub arrived: Vec<Vec<u8>>,
    /// It takes no turns before this.
    pub paused_until: Instant,
    paces: Vec<Pace>,
}

impl Host {
    pub fn new(config: &HostConfig, random: &mut StdRng, now: Instant) -> Self {
        config.ip.validate().expect("the host's addresses");
        let control = Control::simulated(config.keys.clone(), random.random());
        let control = control.expect("the host's key settings");
        let (mut engines, mut paces) = (Vec::new(), Vec::new());
        for _ in 0..config.engines {
            let buffer_size = (usize::from(config.ip.mtu) + 128).max(2048);
            let mut link = MemoryLink::new(config.pool_size, buffer_size);
            link.ring_size = config.ring_size;
            let (ip, keys, seed) = (config.ip.clone(), control.client(), random.random());
            paces.push(keys.pace());
            engines.push(Stack::new(ip, config.limits, link, keys, seed, now));
        }
        Self {
            engines,
            control,
            steering: Box::new(|_| Some(0)),
            arrived: Vec::new(),
            paused_until: now,
            paces,
        }
    }

    /// Runs the timers and receives what has arrived. A frame that finds the pool empty is lost.
    pub fn begin_turn(&mut self, now: Instant) {
        if now < self.paused_until {
            return;
        }
        for engine in &mut self.engines {
            engine.advance(now);
        }
        for frame in self.arrived.drain(..) {
            let chosen = match (self.steering)(&frame) {
                Some(index) => &mut self.engines[index..=index],
                None => &mut self.engines[..],
            };
            for engine in chosen {
                if let Some(buffer) = engine.link_mut().receive(&frame) {
                    engine.receive(buffer);
                }
            }
        }
    }

    /// Adds what the engines send to `sent`, and says when they next need a turn.
    pub fn end_turn(&mut self, now: Instant, sent: &mut Vec<Vec<u8>>) -> Instant {
        if now < self.paused_until {
            return self.paused_until;
        }
        let mut next = Instant::NEVER;
        for (engine, pace) in self.engines.iter_mut().zip(&self.paces) {
            // Events that the application has left alone must not stop the clock.
            let ignored = engine.has_events();
            engine.flush();
            let delay = match engine.link().sent.is_empty() {
                true => POOL_DELAY,
                false => RING_DELAY,
            };
            sent.extend(engine.link_mut().sent.drain(..));
            next = next.min(engine.deadline());
            // A backlogged handshake hints at events in every turn, so the time must pass.
            let news = engine.has_events() && !ignored;
            if news && !engine.is_backlogged() {
                next = now;
            } else if news || pace.has_work() {
                next = next.min(now + RING_DELAY);
            } else if engine.is_backlogged() {
                next = next.min(now + delay);
            }
        }
        next
    }
}

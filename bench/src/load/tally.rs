//! What an engine counts.

use std::collections::BTreeMap;
use std::time::Duration;

use enoline_protocol::stack::{Error, Session};
use hdrhistogram::Histogram;

use crate::pktgen::NoiseReport;

/// Longer latencies are recorded as this: an hour, in nanoseconds.
const LONGEST: u64 = 3_600_000_000_000;

/// Why a connection counts as an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Fault {
    /// A socket call or the connection failed.
    #[error(transparent)]
    Socket(#[from] Error),
    /// Nothing happened for the length of the timeout.
    #[error("the server did not answer in time; check its address and service, or raise --timeout")]
    Hung,
    /// The bytes that came are not the ones expected.
    #[error("the server sent the wrong bytes; load an echo server, or give --http PATH")]
    WrongBytes,
    /// The stream ended before all that was due had come.
    #[error("the server closed a connection early; check its limits and its idle timeout")]
    ClosedEarly,
    /// The reply cannot be parsed.
    #[error("the reply is not HTTP/1 with a head under 64 KiB; check the port")]
    BadHttp,
    /// The reply's status is not 2xx.
    #[error("the server answered with status {0}; check the path")]
    HttpStatus(u16),
}

impl Fault {
    /// A short, fixed name, such as `hung` or `reset`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Socket(error) => error.name(),
            other => other.into(),
        }
    }
}

/// The work of one engine, or of several merged.
#[derive(Clone, Debug)]
pub struct Tally {
    /// The time in which `completed` and `bytes` were counted.
    pub(super) elapsed: Duration,
    pub(super) completed: u64,
    pub(super) bytes: u64,
    /// In nanoseconds.
    pub(super) latency: Histogram<u64>,
    /// Connections established since the warm-up, or all of them if they outlast it.
    pub(super) opened: u64,
    pub(super) resumed: u64,
    /// Connections established at any time, by whether they were encrypted.
    pub(super) encrypted: u64,
    pub(super) plain: u64,
    /// Those whose server proved who it is.
    pub(super) authenticated: u64,
    pub(super) faults: BTreeMap<&'static str, u64>,
    first_fault: Option<Fault>,
    pub(super) streamed: u64,
    pub(super) noise: Option<NoiseReport>,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            elapsed: Duration::ZERO,
            completed: 0,
            bytes: 0,
            latency: Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid"),
            opened: 0,
            resumed: 0,
            encrypted: 0,
            plain: 0,
            authenticated: 0,
            faults: BTreeMap::new(),
            first_fault: None,
            streamed: 0,
            noise: None,
        }
    }
}

impl Tally {
    /// Adds the work that another engine did at the same time.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.completed += other.completed;
        self.bytes += other.bytes;
        self.latency += other.latency;
        self.opened += other.opened;
        self.resumed += other.resumed;
        self.encrypted += other.encrypted;
        self.plain += other.plain;
        self.authenticated += other.authenticated;
        self.streamed += other.streamed;
        self.first_fault = self.first_fault.or(other.first_fault);
        for (name, count) in other.faults {
            *self.faults.entry(name).or_default() += count;
        }
        self
    }

    /// Counts an error unless the streams held the `sent` bytes that their source says it wrote.
    pub fn check_streamed(&mut self, sent: u64) {
        if self.errors() == 0 && self.streamed != sent {
            self.fail(Fault::WrongBytes);
        }
    }

    /// Credits a storm with the forged frames that the server `refused`, each after an agreement.
    pub fn count_handshakes(&mut self, refused: u64) {
        if let Some(noise) = &mut self.noise {
            noise.handshakes_per_second = Some(refused as f64 / noise.noise_seconds);
        }
    }

    /// How many connections failed, at any time in the run.
    pub fn errors(&self) -> u64 {
        self.faults.values().sum()
    }

    /// Why the first one did.
    pub fn first_fault(&self) -> Option<Fault> {
        self.first_fault
    }

    #[cold]
    pub(super) fn fail(&mut self, fault: Fault) {
        *self.faults.entry(fault.name()).or_default() += 1;
        self.first_fault.get_or_insert(fault);
    }

    pub(super) fn connected(&mut self, session: Option<Session>) {
        self.opened += 1;
        self.encrypted += u64::from(session.is_some());
        self.plain += u64::from(session.is_none());
        self.authenticated += u64::from(session.is_some_and(|session| session.peer.is_some()));
        self.resumed += u64::from(session.is_some_and(|session| session.resumed));
    }
}

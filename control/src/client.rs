//! One engine's key service.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use enoline_crypto::{Group, KeyPair, Random};
use enoline_protocol::address::Address;
use enoline_protocol::eno::{Policy, Tep};
use enoline_protocol::tcpcrypt::{
    ChainId, Completion, HALF_LEN, KeyService, NewChain, Request, Shed, Ticket,
};
use enoline_protocol::time::Instant;

use crate::Event;
use crate::budget::Budget;
use crate::cache::{Allowance, Offer};
use crate::control::{SWEEP_INTERVAL, Shared};
use crate::lane::{Fairness, Lane};

/// With more agreements than this outstanding, an engine helps the control thread.
const HELP_ABOVE: usize = 16;

/// One engine's [`KeyService`].
///
/// The engine's share of public-key work happens inside [`poll`](KeyService::poll). Call that on
/// every turn until it returns `None`; with nothing to do, it reads only a few flags.
pub struct Client {
    shared: Arc<Shared>,
    lane: Arc<Lane>,
    random: Random,
    budget: Budget,
    fairness: Fairness,
    allowance: Allowance,
    /// Used only in a simulation, which has no thread to sweep.
    next_sweep: Instant,
}

/// The engine's line to a [`Client`] that it has given to its stack.
#[derive(Clone)]
pub struct Pace(Arc<Lane>);

impl Pace {
    /// Says that this turn carried data for an established connection. While such turns keep
    /// coming, handshakes get about a third of the engine's time at most; otherwise, all of it.
    ///
    /// Leave out handshakes and a new connection's first request and reply, or a load of short
    /// connections will throttle itself.
    #[inline]
    pub fn note_busy(&self) {
        if !self.0.busy.load(Relaxed) {
            self.0.busy.store(true, Relaxed);
        }
    }

    /// Whether agreements are outstanding. Nothing wakes an engine for them, so it should not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.0.outstanding.load(Relaxed) > 0
    }
}

impl Client {
    pub(crate) fn new(shared: Arc<Shared>, lane: Arc<Lane>, random: Random) -> Self {
        Self {
            shared,
            lane,
            random,
            budget: Budget::default(),
            fairness: Fairness::default(),
            allowance: Allowance::default(),
            next_sweep: Instant::ZERO,
        }
    }

    /// The handle that the engine keeps.
    pub fn pace(&self) -> Pace {
        Pace(Arc::clone(&self.lane))
    }

    /// Reads the clock, and dates the engine's latest word that it is busy.
    fn plan(&mut self, now: Instant) -> Instant {
        let now = self.shared.now_or(now);
        if self.lane.busy.swap(false, Relaxed) && !self.shared.is_simulated() {
            self.budget.note_busy(now);
        }
        now
    }

    fn make_key(&mut self, group: Group, now: Instant) -> Result<Arc<KeyPair>, Shed> {
        if !self.budget.may_mint(group != Group::X25519, now) {
            self.shared.tally.count(Event::KeyShed);
            return Err(Shed);
        }
        let key = self.lane.pool.make_now(group, &mut self.random, now);
        self.budget.minted(now, self.shared.now_or(now));
        self.shared.tally.count(Event::KeyMadeOnDemand);
        Ok(key)
    }

    fn next_completion(&mut self, outstanding: usize, now: Instant) -> Option<Completion> {
        if let Some(completion) = self.lane.collect() {
            return Some(completion);
        }
        if self.shared.thread_works.load(Relaxed) && outstanding <= HELP_ABOVE {
            return None;
        }
        let now = self.plan(now);
        if !self.budget.may_agree(now) {
            return None;
        }
        let completion = self.lane.next_request(&mut self.fairness)?.run();
        self.budget.agreed(now, self.shared.now_or(now));
        self.shared.tally.count(Event::AgreedOnEngine);
        Some(completion)
    }

    /// Makes one key ahead of need, on the same budget as agreements.
    fn restock(&mut self, now: Instant) {
        let now = self.plan(now);
        if self.budget.may_agree(now) {
            self.lane
                .pool
                .restock(&mut self.random, now, &self.shared.tally);
            self.budget.agreed(now, self.shared.now_or(now));
        }
    }
}

impl KeyService for Client {
    fn random(&mut self, out: &mut [u8]) {
        self.random.fill(out);
    }

    fn ephemeral(&mut self, group: Group, now: Instant) -> Result<Arc<KeyPair>, Shed> {
        if self.lane.is_full(group) {
            self.shared.tally.count(Event::AgreementShed);
            return Err(Shed);
        }
        let now = self.plan(now);
        let pooled = self.lane.pool.take(group, now, &self.shared.tally);
        self.shared.ring();
        pooled.map_or_else(|| self.make_key(group, now), Ok)
    }

    fn submit(&mut self, request: Request, _now: Instant) -> Result<(), Shed> {
        let outstanding = self.lane.outstanding.load(Relaxed);
        let queued = self.lane.submit(request, outstanding);
        queued.inspect_err(|_| self.shared.tally.count(Event::AgreementShed))?;
        self.lane.outstanding.store(outstanding + 1, Relaxed);
        self.shared.ring();
        Ok(())
    }

    fn poll(&mut self, now: Instant) -> Option<Completion> {
        if self.shared.is_simulated() && now >= self.next_sweep {
            self.shared.sweep(now);
            self.next_sweep = now + SWEEP_INTERVAL;
        }
        let outstanding = self.lane.outstanding.load(Relaxed);
        if outstanding > 0 {
            if let Some(completion) = self.next_completion(outstanding, now) {
                self.lane.outstanding.store(outstanding - 1, Relaxed);
                return Some(completion);
            }
        } else if !self.shared.thread_works.load(Relaxed) && self.lane.pool.is_short() {
            self.restock(now);
        }
        self.budget.end_slice();
        None
    }

    fn store(&mut self, chain: NewChain, now: Instant) -> Option<ChainId> {
        let mut jitter = [0];
        self.random.fill(&mut jitter);
        self.shared
            .cache
            .store(chain, jitter[0], self.shared.now_or(now))
    }

    fn propose(&mut self, peer: Address, policy: &Policy, now: Instant) -> Option<Ticket> {
        if policy.no_resume {
            return None;
        }
        self.shared
            .cache
            .propose(peer, policy, self.shared.now_or(now))
    }

    fn accept(
        &mut self,
        peer: Address,
        tep: Tep,
        half: &[u8; HALF_LEN],
        policy: &Policy,
        now: Instant,
    ) -> Option<Ticket> {
        if policy.no_resume {
            return None;
        }
        let offer = Offer {
            peer,
            tep,
            half,
            policy,
        };
        self.shared
            .cache
            .accept(&offer, &mut self.allowance, self.shared.now_or(now))
    }

    fn declined(&mut self, chain: ChainId) {
        self.shared.cache.declined(chain);
    }

    fn has_secret(&mut self, peer: Address, now: Instant) -> bool {
        self.shared.cache.has_secret(peer, self.shared.now_or(now))
    }

    fn flush(&mut self, chain: ChainId) {
        self.shared.cache.flush(chain);
    }
}

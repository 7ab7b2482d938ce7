//! Paths that drop SYNs with ENO.

use std::collections::{BTreeMap, VecDeque};

use crate::address::Address;
use crate::time::{Instant, Span};

/// Remembers peers that can be reached only without ENO, so that later connections skip the wait.
///
/// One such connection may be mere loss, so it takes two. The stack neither asks nor tells about
/// a peer with a cached secret, or under [`Mode::Require`](super::Mode::Require).
#[derive(Debug, Default)]
pub struct PathMemory {
    peers: BTreeMap<Address, Evidence>,
    /// The keys of `peers`, oldest first.
    order: VecDeque<Address>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Evidence {
    confirmed: bool,
    expires: Instant,
}

impl PathMemory {
    /// How long evidence counts.
    pub const LIFETIME: Span = Span::from_secs(600);

    /// The most peers remembered. The oldest gives way.
    pub const CAPACITY: usize = 4096;

    /// Whether to open the next connection to `peer` without ENO.
    pub fn is_hostile(&self, peer: Address, now: Instant) -> bool {
        let evidence = self.peers.get(&peer);
        evidence.is_some_and(|evidence| evidence.confirmed && now < evidence.expires)
    }

    /// A connection succeeded only after ENO was withdrawn: it ended in
    /// [`Fallback::Unanswered`](super::Fallback::Unanswered).
    pub fn connected_without_eno(&mut self, peer: Address, now: Instant) {
        if !self.peers.contains_key(&peer) {
            if self.order.len() == Self::CAPACITY
                && let Some(oldest) = self.order.pop_front()
            {
                self.peers.remove(&oldest);
            }
            self.order.push_back(peer);
        }
        let evidence = self.peers.entry(peer).or_default();
        evidence.confirmed = now < evidence.expires;
        evidence.expires = now + Self::LIFETIME;
    }

    /// A SYN with ENO was answered, which clears the path.
    pub fn connected_with_eno(&mut self, peer: Address) {
        if let Some(evidence) = self.peers.get_mut(&peer) {
            *evidence = Evidence::default();
        }
    }
}

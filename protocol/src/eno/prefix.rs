//! Settings that depend on the peer's address.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::Policy;
use crate::address::Address;

/// A policy for each of some prefixes. The longest match wins, and a lookup costs one search for
/// each distinct prefix length.
#[derive(Clone, Debug)]
pub struct PrefixMap<T = Policy> {
    values: BTreeMap<IpNet, T>,
    lengths: BTreeSet<u8>,
}

impl<T> PrefixMap<T> {
    /// Sets the value for a prefix, whose host bits are ignored, and returns the one it replaces.
    pub fn insert(&mut self, prefix: IpNet, value: T) -> Option<T> {
        self.lengths.insert(prefix.prefix_len());
        self.values.insert(prefix.trunc(), value)
    }

    /// The value of the longest prefix that holds `peer`.
    pub fn get(&self, peer: Address) -> Option<&T> {
        self.lengths.iter().rev().find_map(|&length| {
            let prefix = IpNet::new(peer.ip(), length).ok()?;
            self.values.get(&prefix.trunc())
        })
    }

    /// Every prefix with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&IpNet, &T)> {
        self.values.iter()
    }
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self {
            values: BTreeMap::new(),
            lengths: BTreeSet::new(),
        }
    }
}

impl<T> FromIterator<(IpNet, T)> for PrefixMap<T> {
    fn from_iter<I: IntoIterator<Item = (IpNet, T)>>(entries: I) -> Self {
        let mut map = Self::default();
        for (prefix, value) in entries {
            map.insert(prefix, value);
        }
        map
    }
}

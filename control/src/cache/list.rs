//! Doubly linked lists of slots, so that one chain can be in several orders at once.

use std::collections::HashMap;
use std::hash::Hash;
use std::iter;

use super::slab::Slot;

/// The ends of a list whose links are kept in a [`Links`].
#[derive(Clone, Copy, Default)]
pub(super) struct List {
    pub oldest: Option<Slot>,
    pub newest: Option<Slot>,
    pub len: usize,
}

/// Links for any number of lists. A slot is in at most one of them.
#[derive(Default)]
pub(super) struct Links(Vec<Link>);

#[derive(Clone, Copy, Default)]
struct Link {
    older: Option<Slot>,
    newer: Option<Slot>,
}

impl Links {
    pub fn push(&mut self, list: &mut List, slot: Slot) {
        if self.0.len() <= slot as usize {
            self.0.resize(slot as usize + 1, Link::default());
        }
        let older = list.newest.replace(slot);
        self.0[slot as usize] = Link { older, newer: None };
        match older {
            Some(older) => self.0[older as usize].newer = Some(slot),
            None => list.oldest = Some(slot),
        }
        list.len += 1;
    }

    pub fn remove(&mut self, list: &mut List, slot: Slot) {
        let Link { older, newer } = self.0[slot as usize];
        match older {
            Some(older) => self.0[older as usize].newer = newer,
            None => list.oldest = newer,
        }
        match newer {
            Some(newer) => self.0[newer as usize].older = older,
            None => list.newest = older,
        }
        list.len -= 1;
    }

    fn is_newest(&self, slot: Slot) -> bool {
        self.0[slot as usize].newer.is_none()
    }
}

/// One list.
#[derive(Default)]
pub(super) struct Queue {
    links: Links,
    list: List,
}

impl Queue {
    pub fn oldest(&self) -> Option<Slot> {
        self.list.oldest
    }

    pub fn newest(&self) -> Option<Slot> {
        self.list.newest
    }

    pub fn push(&mut self, slot: Slot) {
        self.links.push(&mut self.list, slot);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.links.remove(&mut self.list, slot);
    }

    pub fn renew(&mut self, slot: Slot) {
        self.remove(slot);
        self.push(slot);
    }
}

/// A list for each key. An empty one takes no room.
pub(super) struct Queues<K> {
    links: Links,
    lists: HashMap<K, List>,
}

impl<K: Copy + Eq + Hash> Queues<K> {
    pub fn new() -> Self {
        Self {
            links: Links::default(),
            lists: HashMap::new(),
        }
    }

    pub fn get(&self, key: K) -> List {
        self.lists.get(&key).copied().unwrap_or_default()
    }

    pub fn oldest_first(&self, key: K) -> impl Iterator<Item = Slot> {
        iter::successors(self.get(key).oldest, |&slot| {
            self.links.0[slot as usize].newer
        })
    }

    pub fn older(&self, slot: Slot) -> Option<Slot> {
        self.links.0[slot as usize].older
    }

    pub fn push(&mut self, key: K, slot: Slot) {
        self.links.push(self.lists.entry(key).or_default(), slot);
    }

    pub fn remove(&mut self, key: K, slot: Slot) {
        let list = self.lists.get_mut(&key).expect("the slot is in this list");
        self.links.remove(list, slot);
        if list.len == 0 {
            self.lists.remove(&key);
        }
    }

    pub fn renew(&mut self, key: K, slot: Slot) {
        if !self.links.is_newest(slot) {
            let list = self.lists.get_mut(&key).expect("the slot is in this list");
            self.links.remove(list, slot);
            self.links.push(list, slot);
        }
    }
}

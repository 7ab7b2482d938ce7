//! TIME-WAIT, in 64 bytes a connection, and when its flow may be used again (RFC 6191).

use std::collections::VecDeque;

use hashbrown::HashTable;

use super::table::widen;
use crate::address::Flow;
use crate::tcp::{Remains, header_for, precedes, timestamp};
use crate::time::{Instant, Span};
use crate::wire::tcp::{Flags, Header, Timestamps};

/// Twice the longest life of a segment, which is taken to be 30 s, as in Linux.
const DURATION: Span = Span::from_secs(60);
/// We open a flow again only after both ends' timestamp clocks have ticked, so that the
/// timestamps tell the old connection's segments from the new one's.
const REUSE_AFTER: Span = Span::from_millis(10);
/// A new connection's numbers start this far beyond the old one's (RFC 1122 §4.2.2.13).
const SEQUENCE_GAP: u32 = 1 << 17;

/// The connections in TIME-WAIT.
pub struct TimeWait {
    entries: HashTable<Entry>,
    /// When each entry began, with its hash, oldest first. Entries that have gone are skipped.
    order: VecDeque<(Instant, u32)>,
    limit: usize,
}

struct Entry {
    flow: Flow,
    hash: u32,
    remains: Remains,
    since: Instant,
}

/// What to do with a segment for a flow in TIME-WAIT.
pub enum Response {
    Ignore,
    Acknowledge(Header),
    /// It opens a new connection, which must start at this sequence number.
    Reopen(u32),
}

/// Whether we may open a connection on a flow.
pub enum Reuse {
    Free,
    /// Yes, starting at this sequence number.
    From(u32),
    NotYet,
}

impl TimeWait {
    /// Beyond `limit` entries, the oldest ends early.
    pub fn new(limit: usize) -> Self {
        Self {
            entries: HashTable::new(),
            order: VecDeque::new(),
            limit,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn insert(&mut self, now: Instant, hash: u32, flow: Flow, remains: Remains) {
        let entry = Entry {
            flow,
            hash,
            remains,
            since: now,
        };
        self.entries
            .insert_unique(widen(hash), entry, |entry| widen(entry.hash));
        self.order.push_back((now, hash));
        if self.order.len() > self.limit {
            self.remove_oldest();
        }
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        self.order
            .front()
            .map_or(Instant::NEVER, |&(since, _)| since + DURATION)
    }

    #[inline]
    pub fn expire(&mut self, now: Instant) {
        while self.deadline() <= now {
            self.remove_oldest();
        }
    }

    /// Decides on a segment with `len` data bytes, if its flow is here. The entry stays until
    /// [`remove`](Self::remove), in case the new connection is refused.
    pub fn on_segment(
        &mut self,
        now: Instant,
        hash: u32,
        flow: &Flow,
        header: &Header,
        len: usize,
    ) -> Option<Response> {
        let entry = self
            .entries
            .find(widen(hash), |entry| entry.flow == *flow)?;
        let (remains, since) = (entry.remains, entry.since);
        if header.has(Flags::RST) {
            // The peer has lost its side, and is trying to open the flow again.
            if header.seq == remains.receive_next {
                self.remove(hash, flow);
            }
            return Some(Response::Ignore);
        }
        if header.flags & (Flags::SYN | Flags::ACK) == Flags::SYN && is_newer(header, &remains) {
            return Some(Response::Reopen(
                remains.send_next.wrapping_add(SEQUENCE_GAP),
            ));
        }
        if header.sequence_len(len) == 0 && header.seq == remains.receive_next {
            return Some(Response::Ignore);
        }
        // RFC 9293 §3.10.7.4: a repeated FIN starts the wait again.
        let end = header.seq.wrapping_add(header.sequence_len(len));
        if header.has(Flags::FIN) && end == remains.receive_next && now - since > Span::from_secs(1)
        {
            self.remove(hash, flow);
            self.insert(now, hash, *flow, remains);
        }
        Some(Response::Acknowledge(Header {
            timestamps: remains.timestamps.map(|(offset, echo)| Timestamps {
                value: timestamp(now, offset),
                echo,
            }),
            ..header_for(flow, Flags::ACK, remains.send_next, remains.receive_next)
        }))
    }

    pub fn reuse(&self, now: Instant, hash: u32, flow: &Flow) -> Reuse {
        match self.entries.find(widen(hash), |entry| entry.flow == *flow) {
            None => Reuse::Free,
            Some(entry)
                if entry.remains.timestamps.is_some() && now - entry.since >= REUSE_AFTER =>
            {
                Reuse::From(entry.remains.send_next.wrapping_add(SEQUENCE_GAP))
            }
            Some(_) => Reuse::NotYet,
        }
    }

    pub fn remove(&mut self, hash: u32, flow: &Flow) {
        self.remove_where(hash, |entry| entry.flow == *flow);
    }

    fn remove_oldest(&mut self) {
        if let Some((since, hash)) = self.order.pop_front() {
            self.remove_where(hash, |entry| (entry.hash, entry.since) == (hash, since));
        }
    }

    fn remove_where(&mut self, hash: u32, matches: impl FnMut(&Entry) -> bool) {
        if let Ok(entry) = self.entries.find_entry(widen(hash), matches) {
            entry.remove();
        }
    }
}

/// RFC 6191 §2: whether a SYN comes after everything in the old connection.
fn is_newer(syn: &Header, remains: &Remains) -> bool {
    let later_number = !precedes(syn.seq, remains.receive_next);
    match (remains.timestamps, syn.timestamps) {
        (Some((_, last)), Some(new)) => {
            precedes(last, new.value) || (last == new.value && later_number)
        }
        (None, Some(_)) => true,
        (_, None) => later_number,
    }
}

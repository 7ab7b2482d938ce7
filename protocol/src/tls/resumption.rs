//! What lets ordinary clients resume. It belongs to the process, so they do on any core and across
//! new options.

use std::sync::{Arc, Mutex, PoisonError};

use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{ProducesTickets, ServerSessionMemoryCache, StoresServerSessions};

/// The sessions kept for TLS 1.2 clients that take no ticket.
const SESSIONS: usize = 1 << 14;

static CURRENT: Mutex<Option<Arc<Secrets>>> = Mutex::new(None);

struct Secrets {
    /// Absent if the system gave no random bytes.
    tickets: Option<Arc<dyn ProducesTickets>>,
    sessions: Arc<ServerSessionMemoryCache>,
}

/// Drops the keys of every ticket given out so far, and every cached session.
pub fn forget_sessions() {
    let old = (CURRENT.lock().unwrap_or_else(PoisonError::into_inner)).take();
    // Outside the lock, since handshakes wait for it.
    drop(old);
}

fn current() -> Arc<Secrets> {
    let mut current = CURRENT.lock().unwrap_or_else(PoisonError::into_inner);
    Arc::clone(current.get_or_insert_with(|| {
        Arc::new(Secrets {
            tickets: Ticketer::new().ok(),
            sessions: ServerSessionMemoryCache::new(SESSIONS),
        })
    }))
}

/// rustls's way to the process's secrets.
#[derive(Debug)]
pub struct Shared;

impl ProducesTickets for Shared {
    fn enabled(&self) -> bool {
        current().tickets.is_some()
    }

    fn lifetime(&self) -> u32 {
        current().tickets.as_ref().map_or(0, |t| t.lifetime())
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        current().tickets.as_ref()?.encrypt(session)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        current().tickets.as_ref()?.decrypt(ticket)
    }
}

impl StoresServerSessions for Shared {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        current().sessions.put(id, session)
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        current().sessions.get(id)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        current().sessions.take(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

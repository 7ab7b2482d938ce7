//! Which of a port's engines a frame belongs to.
//!
//! A flow's owner is what receive-side scaling (RSS) makes it: the Toeplitz hash of its incoming
//! packets picks an entry of a table. A NIC with the same key and table delivers each segment to
//! its owner, and on any other device the engines pass frames among themselves by the same rule.

#[cfg(test)]
mod tests;
mod toeplitz;
mod traffic;

use std::sync::Arc;

pub use self::toeplitz::{KEY_LEN, Key, STANDARD_KEY, SYMMETRIC_KEY, Toeplitz};
pub use self::traffic::Traffic;
use crate::address::Flow;

/// The most engines on one port.
pub const MAX_ENGINES: usize = 128;
/// The table's size where no NIC dictates one. It keeps any two engines' shares within a few
/// percent of each other up to 16 engines.
const TABLE_SIZE: usize = 512;

/// The division of a port's flows among its engines.
#[derive(Debug)]
pub struct Steering {
    hash: Toeplitz,
    /// Its length is a power of two.
    table: Box<[u16]>,
}

/// Who must see a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// This engine alone.
    Engine(usize),
    /// Every engine.
    All,
}

/// One engine's part of a port.
#[derive(Clone, Debug)]
pub struct Share {
    /// The port's division.
    pub steering: Arc<Steering>,
    /// The engine's number.
    pub engine: usize,
}

impl Steering {
    /// The engine that answers for the port's addresses, and takes what belongs to no flow.
    pub const FIRST: usize = 0;

    /// An even division for a device with no RSS. Its key is symmetric, so two ends of a link that
    /// have as many engines keep each flow on one queue pair.
    ///
    /// # Panics
    ///
    /// Unless there are from 1 to [`MAX_ENGINES`].
    pub fn even(engines: usize) -> Self {
        assert!((1..=MAX_ENGINES).contains(&engines));
        Self {
            hash: Toeplitz::new(&SYMMETRIC_KEY),
            table: Self::even_table(TABLE_SIZE, engines).into(),
        }
    }

    /// The division that a NIC with this `key` and `table` makes. `None` unless the table's length
    /// is a power of two, and it names each of the `engines` and nothing else.
    pub fn of_nic(key: &Key, table: &[u16], engines: usize) -> Option<Self> {
        let sound = table.len().is_power_of_two()
            && table.iter().all(|&entry| usize::from(entry) < engines)
            && (0..engines).all(|engine| table.contains(&(engine as u16)));
        sound.then(|| Self {
            hash: Toeplitz::new(key),
            table: table.into(),
        })
    }

    /// A table of `len` entries that deals them out to the `engines` in turn.
    pub fn even_table(len: usize, engines: usize) -> Vec<u16> {
        (0..len).map(|entry| (entry % engines) as u16).collect()
    }

    /// The engine that `flow` belongs to.
    #[inline]
    pub fn owner(&self, flow: &Flow) -> usize {
        let entry = self.hash.of_flow(flow) as usize & (self.table.len() - 1);
        self.table[entry].into()
    }

    /// Who must see a frame of this `traffic`.
    #[inline]
    pub fn route(&self, traffic: &Traffic) -> Route {
        match traffic {
            Traffic::Flow(flow) => Route::Engine(self.owner(flow)),
            Traffic::Neighbours | Traffic::TcpFragment(_) => Route::All,
            Traffic::Ping(_) | Traffic::Other => Route::Engine(Self::FIRST),
        }
    }
}

impl Share {
    /// Whether `flow` belongs to this engine.
    #[inline]
    pub fn owns(&self, flow: &Flow) -> bool {
        self.steering.owner(flow) == self.engine
    }

    /// Whether this is the engine that answers for the port's addresses.
    #[inline]
    pub fn answers(&self) -> bool {
        self.engine == Steering::FIRST
    }
}

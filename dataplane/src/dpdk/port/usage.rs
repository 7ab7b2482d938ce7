//! How full a port's pools are, and what its device has dropped.

use enoline_dpdk_sys as sys;

use super::{Pool, Port};

impl Port {
    /// The size of the standard pool and of the large one, each with how many are out of it.
    pub(crate) fn pools(&self) -> [(usize, usize); 2] {
        [self.pool(), self.large_pool()]
            .map(Pool::stock)
            .map(|stock| (stock.capacity(), stock.capacity() - stock.len()))
    }

    /// The frames that the device itself has dropped, by reason. Its first part reports them all.
    /// It may make a system call.
    pub(crate) fn device_drops(&self) -> [(&'static str, u64); 4] {
        let mut stats = sys::rte_eth_stats::default();
        if let Some(pair) = self.pair.filter(|_| self.index == 0) {
            let _guard = pair.guard();
            // SAFETY: the port exists for as long as this part has a pair, and no other part reads
            // its statistics. A driver that keeps none leaves them zero.
            unsafe { sys::rte_eth_stats_get(pair.port, &mut stats) };
        }
        [
            ("missed", stats.imissed),
            ("no_buffer", stats.rx_nombuf),
            ("receive_error", stats.ierrors),
            ("transmit_error", stats.oerrors),
        ]
    }
}

//! DPDK ports and the per-core engine.

pub mod dpdk;

//! DPDK ports and the per-core engine.

//! Load generation and the measurements that Enoline is compared with.

pub mod ceiling;
pub mod load;
pub mod pktgen;

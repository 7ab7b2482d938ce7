//! The DPDK owners against the real EAL and drivers.

mod af_packet;
mod buffers;
mod eal;
mod sockets;
mod support;
mod virtio;

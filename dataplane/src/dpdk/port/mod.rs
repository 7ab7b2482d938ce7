//! An open device with its buffers.

#![allow(unsafe_code)]

mod af_packet;
mod ethdev;
mod socket;
mod virtio;

use std::ops::RangeInclusive;

use super::{
    Device, Eal, Error, ErrorKind, Queue,
    eal::Setup,
    pool::{MAX_BUFFER_SIZE, Pool},
};
use ethdev::Ethdev;

/// A standard buffer's size, unless the MTU needs more.
const MIN_BUFFER_SIZE: usize = 2048;
/// The Ethernet header with a VLAN tag.
const LINK_HEADER: usize = 18;
/// The default pool's size: 32,768 buffers of the standard size.
const POOL_BYTES: usize = 64 << 20;
/// From enough for both rings with as many again in use, to 9 GiB of standard buffers.
const BUFFER_COUNTS: RangeInclusive<u32> = 4096..=1 << 22;
/// Large buffers last one turn, so two bursts' worth is plenty.
const LARGE_BUFFERS: u32 = 64;

/// How to open a [`Port`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortConfig {
    /// Standard buffers in the pool, at least 4,096. By default they fill 64 MiB.
    pub buffers: Option<u32>,
    /// Whether to leave TCP checksums to a device that offers to do them.
    pub checksum_offload: bool,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            buffers: None,
            checksum_offload: true,
        }
    }
}

/// A running device with one queue pair. Dropping it closes the device and removes a socket file
/// that it made.
pub struct Port {
    // The driver goes first, since it returns buffers to the pools as it closes.
    ethdev: Ethdev,
    pool: Pool,
    large_pool: Pool,
    device: Device,
    plan: Plan,
    offloads_checksum: bool,
}

/// What a kind of device needs from DPDK, once the host has been checked.
struct Plan {
    driver: &'static str,
    arguments: String,
    mac: [u8; 6],
    mtu: u16,
    warning: Option<String>,
    /// Keeps other processes off the device while the port is open.
    _claim: Option<socket::Claim>,
}

impl Port {
    /// Opens and starts a device. A virtio-user end waits two seconds for its vhost end.
    pub fn open(eal: &Eal, device: &Device, config: &PortConfig) -> Result<Self, Error> {
        let port = validate(device, config).and_then(|()| {
            let plan = match device {
                Device::AfPacket(name) => af_packet::plan(name)?,
                Device::Vhost(path) => virtio::plan_vhost(path)?,
                Device::VirtioUser(path) => virtio::plan_virtio_user(path)?,
            };
            Self::start(eal, device, config, plan)
        });
        port.map_err(|error| error.during(format_args!("open {device}")))
    }

    /// Binds the port to the calling thread, which from now on polls it.
    pub fn into_queue(self) -> Queue {
        self.adopt_pools();
        // SAFETY: the pools were adopted just above.
        unsafe { Queue::new(self) }
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The Ethernet address: an interface's own, or on a virtio link one that depends only on the
    /// socket's path and the side.
    #[inline]
    pub fn mac(&self) -> [u8; 6] {
        self.plan.mac
    }

    /// The largest IP packet to send.
    pub fn mtu(&self) -> u16 {
        self.plan.mtu
    }

    /// Whether an interface has a carrier, or a virtio link has both ends. It may make a system
    /// call.
    pub fn is_up(&self) -> bool {
        match &self.device {
            Device::AfPacket(name) => af_packet::is_running(name),
            _ => self.driver_has_link(),
        }
    }

    /// A limit of the host that will slow this port, with its cure.
    pub fn warning(&self) -> Option<&str> {
        self.plan.warning.as_deref()
    }

    fn start(eal: &Eal, device: &Device, config: &PortConfig, plan: Plan) -> Result<Self, Error> {
        let size = (usize::from(plan.mtu) + LINK_HEADER).next_multiple_of(64);
        let size = size.max(MIN_BUFFER_SIZE);
        let count = config.buffers.unwrap_or((POOL_BYTES / size) as u32);
        let setup = Setup::begin();
        let pool = Pool::new(eal, &setup, count, size)?;
        let large_pool = Pool::new(eal, &setup, LARGE_BUFFERS, MAX_BUFFER_SIZE)?;
        let mut port = Self {
            ethdev: Ethdev::probe(&setup, plan.driver, &plan.arguments)?,
            pool,
            large_pool,
            device: device.clone(),
            plan,
            offloads_checksum: false,
        };
        let receive_pool = match port.is_packet_socket() {
            true => &port.large_pool,
            false => &port.pool,
        };
        // SAFETY: the port drops the device before the pools.
        let started = unsafe { port.ethdev.start(&setup, receive_pool, config) };
        if let (Ok(_), Device::Vhost(path)) = (&started, device) {
            virtio::wake_listener(&setup, path);
        }
        // Closing the device after a failure needs the same lock.
        drop(setup);
        port.offloads_checksum = started?;
        Ok(port)
    }

    fn adopt_pools(&self) {
        // SAFETY: buffers come only from a queue, which keeps the port on its thread for good.
        // Callers own the port, so they are on that thread or there has been no queue.
        unsafe {
            self.pool.adopt();
            self.large_pool.adopt();
        }
    }

    #[inline]
    pub(super) fn id(&self) -> u16 {
        self.ethdev.id()
    }

    #[inline]
    pub(super) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(super) fn large_pool(&self) -> &Pool {
        &self.large_pool
    }

    #[inline]
    pub(super) fn offloads_checksum(&self) -> bool {
        self.offloads_checksum
    }

    #[inline]
    pub(super) fn is_packet_socket(&self) -> bool {
        matches!(self.device, Device::AfPacket(_))
    }

    /// The link state that the driver last recorded.
    pub(super) fn driver_has_link(&self) -> bool {
        self.ethdev.has_link()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.adopt_pools();
    }
}

impl std::fmt::Debug for Port {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Port({})", self.device)
    }
}

fn validate(device: &Device, config: &PortConfig) -> Result<(), Error> {
    let invalid = |message: String| Error::new(ErrorKind::InvalidSettings, message);
    device.validate().map_err(|e| invalid(e.to_string()))?;
    match config.buffers {
        Some(count) if !BUFFER_COUNTS.contains(&count) => Err(invalid(format!(
            "a pool cannot have {count} buffers; ask for {} to {}",
            BUFFER_COUNTS.start(),
            BUFFER_COUNTS.end()
        ))),
        _ => Ok(()),
    }
}

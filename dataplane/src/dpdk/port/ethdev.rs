//! The life of a DPDK Ethernet device: probe, configure, start, close.

use std::{
    ffi::{CStr, CString, c_int, c_uint},
    io, ptr,
    sync::atomic::{AtomicU32, Ordering},
};

use enoline_dpdk_sys as sys;

use super::{Error, ErrorKind, Pool, PortConfig, Setup};

const BUS: &CStr = c"vdev";

/// Descriptors in each ring.
pub(super) const RING_SIZE: u16 = 1024;

/// A probed device. Dropping it begins a [`Setup`], so none may be held then.
pub(super) struct Ethdev {
    id: u16,
    name: CString,
}

impl Ethdev {
    /// Creates a virtual device.
    pub fn probe(setup: &Setup, driver: &str, arguments: &str) -> Result<Self, Error> {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let to_c = |text: String| CString::new(text).expect("a valid device holds no NUL");
        let name = to_c(format!("{driver}_enoline{serial}"));
        let arguments = to_c(arguments.to_owned());
        let mut id = 0;
        // SAFETY: the strings are terminated, and DPDK copies them.
        let status = unsafe {
            match sys::rte_eal_hotplug_add(BUS.as_ptr(), name.as_ptr(), arguments.as_ptr()) {
                0 => sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id),
                failure => failure,
            }
        };
        if status != 0 {
            let message = format!(
                "DPDK's {driver} driver is missing or refused it; check that the driver is \
                 installed, and run with --verbose to see more"
            );
            return Err(Error::new(ErrorKind::Driver, message).with_chatter(setup.chatter()));
        }
        Ok(Self { id, name })
    }

    /// Starts one queue pair that receives into `pool`, and returns whether the device finishes
    /// TCP checksums.
    ///
    /// # Safety
    ///
    /// `pool` must outlive the device.
    pub unsafe fn start(
        &self,
        setup: &Setup,
        pool: &Pool,
        config: &PortConfig,
    ) -> Result<bool, Error> {
        let check = |step, status| check(setup, step, status);
        let settings = self.settings(setup, config)?;
        let (id, socket) = (self.id, sys::ENOLINE_ANY_SOCKET as c_uint);
        // SAFETY: the port exists, null asks for the driver's defaults, and the pool lasts.
        unsafe {
            check("configure", sys::rte_eth_dev_configure(id, 1, 1, &settings))?;
            check(
                "set up a receive queue on",
                sys::rte_eth_rx_queue_setup(id, 0, RING_SIZE, socket, ptr::null(), pool.mempool()),
            )?;
            check(
                "set up a transmit queue on",
                sys::rte_eth_tx_queue_setup(id, 0, RING_SIZE, socket, ptr::null()),
            )?;
            check("start", sys::rte_eth_dev_start(id))?;
        }
        Ok(settings.txmode.offloads & sys::ENOLINE_TX_OFFLOAD_TCP_CKSUM != 0)
    }

    #[inline]
    pub fn id(&self) -> u16 {
        self.id
    }

    pub fn has_link(&self) -> bool {
        // SAFETY: the port exists until `self` is dropped.
        unsafe { sys::enoline_link_is_up(self.id) }
    }

    /// Asks only for what the driver offers. virtio-user offers what its peer does, and vhost
    /// sums in software for a peer that declines.
    fn settings(&self, setup: &Setup, config: &PortConfig) -> Result<sys::rte_eth_conf, Error> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port exists, and `info` is writable.
        let status = unsafe { sys::rte_eth_dev_info_get(self.id, &mut info) };
        check(setup, "describe", status)?;
        let mut settings = sys::rte_eth_conf::default();
        if config.checksum_offload {
            settings.rxmode.offloads = info.rx_offload_capa & sys::ENOLINE_RX_OFFLOAD_TCP_CKSUM;
            settings.txmode.offloads = info.tx_offload_capa & sys::ENOLINE_TX_OFFLOAD_TCP_CKSUM;
        }
        // SAFETY: on success `dev_flags` points into the port's data.
        let flags = unsafe { *info.dev_flags };
        // With the link interrupt on, reading the link's state makes no system call.
        let has_interrupt = flags & sys::ENOLINE_DEV_INTR_LSC != 0;
        settings.intr_conf.set_lsc(has_interrupt.into());
        Ok(settings)
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        let _setup = Setup::begin();
        // SAFETY: nothing polls the port any more. A step that fails leaves nothing to undo.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
            sys::rte_eal_hotplug_remove(BUS.as_ptr(), self.name.as_ptr());
        }
    }
}

fn check(setup: &Setup, step: &str, status: c_int) -> Result<(), Error> {
    if status >= 0 {
        return Ok(());
    }
    // Drivers also return a bare -1, which is not EPERM.
    let cause = match status {
        -1 => String::new(),
        _ => format!(": {}", io::Error::from_raw_os_error(-status)),
    };
    let message = format!("the driver failed to {step} it{cause}; run with --verbose to see more");
    Err(Error::new(ErrorKind::Driver, message).with_chatter(setup.chatter()))
}

//! The two ends of a virtio link.

use std::{
    ffi::CString,
    hash::Hasher,
    os::{fd::AsRawFd, unix::ffi::OsStrExt},
    path::Path,
};

use enoline_dpdk_sys as sys;
use rustix::fs::{Mode, OFlags};
use siphasher::sip::SipHasher13;

use super::{Error, Plan, Setup, ethdev::RING_SIZE, socket};

const MTU: u16 = 1500;

/// Packed rings carry the most small frames, though a split ring answers a lone frame slightly
/// sooner. A peer that lacks one of these features negotiates it away.
const RING_LAYOUT: &str = "packed_vq=1,in_order=1,mrg_rxbuf=0";

#[derive(Clone, Copy)]
enum Side {
    Vhost = 0,
    VirtioUser = 1,
}

pub(super) fn plan_vhost(path: &Path) -> Result<Plan, Error> {
    socket::prepare_to_listen(path)?;
    Ok(Plan {
        driver: "net_vhost",
        arguments: format!("iface={},queues=1", path.display()),
        mac: mac(path, Side::Vhost),
        mtu: MTU,
        warning: None,
        _claim: None,
    })
}

pub(super) fn plan_virtio_user(path: &Path) -> Result<Plan, Error> {
    let claim = socket::prepare_to_connect(path)?;
    let mac = mac(path, Side::VirtioUser);
    Ok(Plan {
        driver: "net_virtio_user",
        arguments: format!(
            "path={},mac={},queues=1,queue_size={RING_SIZE},{RING_LAYOUT}",
            path.display(),
            mac.map(|byte| format!("{byte:02x}")).join(":"),
        ),
        mac,
        mtu: MTU,
        warning: None,
        _claim: Some(claim),
    })
}

/// DPDK 22.11's event thread notices a new listener only when its one-second poll ends, or when
/// the library makes a connection. Without this, the first client waits out that second.
pub(super) fn wake_listener(_: &Setup, path: &Path) {
    let Ok(socket) = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) else {
        return;
    };
    let alias = format!("/proc/self/fd/{}", socket.as_raw_fd());
    let alias = CString::new(alias).expect("a number holds no NUL");
    // SAFETY: the string is terminated, and DPDK copies it.
    unsafe { sys::enoline_vhost_knock(alias.as_ptr()) };
}

/// A locally administered address that is the same on every run, so that a peer's neighbour cache
/// survives our restart.
fn mac(path: &Path, side: Side) -> [u8; 6] {
    let directory = socket::directory(path);
    let directory = directory
        .canonicalize()
        .unwrap_or_else(|_| directory.into());
    let path = directory.join(path.file_name().unwrap_or_default());
    let mut hasher = SipHasher13::new();
    hasher.write(path.as_os_str().as_bytes());
    let [a, b, c, d, ..] = hasher.finish().to_le_bytes();
    [0x02, a, b, c, d, side as u8]
}

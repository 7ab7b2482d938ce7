//! The two ends of a virtio or memif link.

use std::{
    ffi::CString,
    hash::Hasher,
    os::{fd::AsRawFd, unix::ffi::OsStrExt},
    path::Path,
};

use enoline_dpdk_sys as sys;
use rustix::fs::{Mode, OFlags};
use siphasher::sip::SipHasher13;

use super::{
    Error, Setup,
    ethdev::RING_SIZE,
    plan::{Plan, mac_text},
    socket,
};

/// Packed rings carry the most small frames, though a split ring answers a lone frame slightly
/// sooner. A peer that lacks one of these features negotiates it away.
const RING_LAYOUT: &str = "packed_vq=1,in_order=1";

#[derive(Clone, Copy)]
enum Side {
    Listener = 0,
    Connector = 1,
}

pub(super) fn plan_vhost(path: &Path, plan: &mut Plan, merges: bool) -> Result<(), Error> {
    socket::prepare_to_listen(path)?;
    let (socket, queues, tso) = (path.display(), plan.queues, u8::from(merges));
    plan.mac = Some(mac(path, Side::Listener));
    plan.name_virtual(
        "net_vhost",
        &format!("iface={socket},queues={queues},tso={tso}"),
    );
    Ok(())
}

pub(super) fn plan_virtio_user(path: &Path, plan: &mut Plan, merges: bool) -> Result<(), Error> {
    plan.claim = Some(socket::prepare_to_connect(path)?);
    let mac = *plan.mac.insert(mac(path, Side::Connector));
    let arguments = format!(
        "path={},mac={},queues={},cq={},queue_size={RING_SIZE},{RING_LAYOUT},mrg_rxbuf={}",
        path.display(),
        mac_text(mac),
        plan.queues,
        u8::from(plan.queues > 1),
        u8::from(merges),
    );
    plan.name_virtual("net_virtio_user", &arguments);
    plan.connects = true;
    Ok(())
}

pub(super) fn plan_memif(path: &Path, plan: &mut Plan) -> Result<(), Error> {
    plan.connects = socket::is_bound(path).unwrap_or(false);
    let (side, role) = match plan.connects {
        true => (Side::Connector, "client"),
        false => socket::prepare_to_listen(path).map(|()| (Side::Listener, "server"))?,
    };
    plan.mac = Some(mac(path, side));
    let arguments = format!("role={role},socket={},socket-abstract=no", path.display());
    plan.name_virtual("net_memif", &arguments);
    Ok(())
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

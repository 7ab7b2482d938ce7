//! The two ends of a virtio link.

use std::{hash::Hasher, os::unix::ffi::OsStrExt, path::Path};

use siphasher::sip::SipHasher13;

use super::{Error, Plan, ethdev::RING_SIZE, socket};

const MTU: u16 = 1500;

/// The ring layout. A peer that lacks one of these features negotiates it away.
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

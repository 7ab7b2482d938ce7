//! The descriptor that becomes readable when a Linux-backed device has a frame.
//!
//! DPDK's drivers keep theirs to themselves, so it is looked for among the process's own.

use std::fs;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::path::Path;

use rustix::net::{AddressFamily, SocketType, netdevice, socket};

use super::{Device, Port};

impl Port {
    /// A copy of that descriptor, if the device has exactly one.
    pub(crate) fn bell(&self) -> Option<OwnedFd> {
        let number = match self.device() {
            Device::Tap(name) => {
                let line = format!("iff:\t{name}");
                only_descriptor(|number| {
                    let info = fs::read_to_string(format!("/proc/self/fdinfo/{number}"));
                    info.is_ok_and(|info| info.lines().any(|own| own == line))
                })
            }
            Device::AfPacket(name) => {
                let sockets = packet_sockets(name)?;
                only_descriptor(|number| {
                    let target = fs::read_link(format!("/proc/self/fd/{number}"));
                    target.is_ok_and(|target| sockets.iter().any(|own| Path::new(own) == target))
                })
            }
            _ => None,
        }?;
        // SAFETY: the descriptor is this port's driver's, which keeps it open while the port lives.
        let descriptor = unsafe { BorrowedFd::borrow_raw(number) };
        descriptor.try_clone_to_owned().ok()
    }
}

fn only_descriptor(mut is_wanted: impl FnMut(RawFd) -> bool) -> Option<RawFd> {
    let entries = fs::read_dir("/proc/self/fd").ok()?;
    let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let mut wanted = numbers.filter(|&number| is_wanted(number));
    wanted.next().filter(|_| wanted.next().is_none())
}

/// The link targets of the sockets that receive every frame of an interface.
fn packet_sockets(interface: &str) -> Option<Vec<String>> {
    let any = socket(AddressFamily::UNIX, SocketType::DGRAM, None).ok()?;
    let index = netdevice::name_to_index(any, interface).ok()?.to_string();
    let table = fs::read_to_string("/proc/thread-self/net/packet").ok()?;
    let target = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, _, _, "0003", bound, .., inode] if bound == index => Some(format!("socket:[{inode}]")),
        _ => None,
    };
    Some(table.lines().filter_map(target).collect())
}

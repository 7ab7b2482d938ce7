//! A Linux interface through a packet socket.

use std::ptr;

use rustix::{
    io::Errno,
    net::{AddressFamily, SocketFlags, SocketType, socket_with},
    process::{Resource, getrlimit, setrlimit},
    thread::{CapabilitySet, capabilities},
};

use super::{Error, ErrorKind};

/// Linux hands over merged segments of almost 64 KiB, so each slot of the kernel's ring is as
/// large as an mbuf can take.
const SLOT_BYTES: usize = 65_408;
/// The driver needs a block to be whole slots and whole pages.
const BLOCK_SLOTS: usize = 32;
/// Enough for a burst of 1.5 MB in MTU-sized frames. The two rings lock 128 MiB.
const RING_SLOTS: usize = 1024;

/// The driver's arguments for `queues` queues, and a warning if their rings had to shrink.
pub(super) fn arguments(name: &str, queues: usize) -> Result<(String, Option<String>), Error> {
    let wanted = (RING_SLOTS / queues.next_power_of_two() * 2).clamp(RING_SLOTS / 4, RING_SLOTS);
    let slots = lockable_slots(wanted, queues)?;
    let block = BLOCK_SLOTS * SLOT_BYTES;
    // Bypassing the qdisc also hides what we send from packet sockets, ours among them.
    let arguments = format!(
        "iface={name},qpairs={queues},qdisc_bypass=1,framesz={SLOT_BYTES},blocksz={block},\
         framecnt={slots}"
    );
    let warning = (slots < wanted).then(|| {
        format!(
            "the limit on locked memory leaves af_packet:{name} a ring of {slots} frames, so \
             bursts will be dropped; {}",
            lock_cure(wanted * queues)
        )
    });
    Ok((arguments, warning))
}

/// The driver cannot start without setting the interface's flags, which takes `CAP_NET_ADMIN`.
pub(super) fn check_rights() -> Result<(), Error> {
    let lacks_admin =
        capabilities(None).is_ok_and(|sets| !sets.effective.contains(CapabilitySet::NET_ADMIN));
    let flags = SocketFlags::CLOEXEC;
    match socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None) {
        Ok(_) if !lacks_admin => Ok(()),
        Ok(_) | Err(Errno::PERM | Errno::ACCESS) => Err(Error::new(
            ErrorKind::PermissionDenied,
            "permission denied; run as root or grant CAP_NET_RAW and CAP_NET_ADMIN",
        )),
        Err(error) => Err(Error::new(
            ErrorKind::Driver,
            format!("no packet socket: {error}; use a kernel with CONFIG_PACKET"),
        )),
    }
}

/// The most slots whose rings the driver will be allowed to lock in memory.
fn lockable_slots(wanted: usize, queues: usize) -> Result<usize, Error> {
    let mut limit = getrlimit(Resource::Memlock);
    limit.current = limit.maximum;
    // If this fails the rings are merely smaller.
    let _ = setrlimit(Resource::Memlock, limit);
    let halves = std::iter::successors(Some(wanted), |slots| Some(slots / 2));
    let mut sizes = halves.take_while(|&slots| slots >= BLOCK_SLOTS);
    sizes
        .find(|&slots| can_lock(ring_bytes(slots * queues)))
        .ok_or_else(|| {
            let message = format!(
                "too little memory may be locked; {}",
                lock_cure(wanted * queues)
            );
            Error::new(ErrorKind::OutOfMemory, message)
        })
}

/// Asks the kernel, since capabilities mislead inside a user namespace.
fn can_lock(bytes: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_LOCKED;
    // SAFETY: this maps fresh, inaccessible addresses and unmaps the same ones.
    unsafe {
        let map = libc::mmap(ptr::null_mut(), bytes, libc::PROT_NONE, flags, -1, 0);
        map != libc::MAP_FAILED && libc::munmap(map, bytes) == 0
    }
}

fn ring_bytes(slots: usize) -> usize {
    2 * slots * SLOT_BYTES
}

fn lock_cure(slots: usize) -> String {
    let kib = ring_bytes(slots).next_multiple_of(1 << 20) >> 10;
    format!("grant CAP_IPC_LOCK or raise `ulimit -l` to {kib}")
}

//! A Linux interface through a packet socket.

use std::{
    ffi::c_char,
    io, mem,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
    ptr,
};

use rustix::{
    io::Errno,
    net::{AddressFamily, SocketFlags, SocketType, socket_with},
    process::{Resource, getrlimit, setrlimit},
};

use super::{Error, ErrorKind, Plan};

/// Linux hands over merged segments of almost 64 KiB, so each slot of the kernel's ring is as
/// large as an mbuf can take.
const SLOT_BYTES: usize = 65_408;
/// The driver needs a block to be whole slots and whole pages.
const BLOCK_SLOTS: usize = 32;
/// Enough for a burst of 1.5 MB in MTU-sized frames. The two rings lock 128 MiB.
const RING_SLOTS: usize = 1024;
/// An interface with a larger MTU, as a veth may have, is used at this one.
const MAX_MTU: u16 = 9216;

pub(super) fn plan(name: &str) -> Result<Plan, Error> {
    let (mac, mtu) = describe(name)?;
    check_rights()?;
    let slots = lockable_slots()?;
    let block = BLOCK_SLOTS * SLOT_BYTES;
    Ok(Plan {
        driver: "net_af_packet",
        // Bypassing the qdisc also hides what we send from packet sockets, ours among them.
        arguments: format!(
            "iface={name},qpairs=1,qdisc_bypass=1,framesz={SLOT_BYTES},blocksz={block},\
             framecnt={slots}"
        ),
        mac,
        mtu,
        warning: (slots < RING_SLOTS).then(|| {
            format!(
                "the limit on locked memory leaves af_packet:{name} a ring of {slots} frames, so \
                 bursts will be dropped; {}",
                lock_cure()
            )
        }),
        _claim: None,
    })
}

/// Whether the interface is up and has a carrier.
pub(super) fn is_running(name: &str) -> bool {
    flags(name).is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
}

/// The MAC address and MTU of an Ethernet interface that is up.
fn describe(name: &str) -> Result<([u8; 6], u16), Error> {
    let unknown = |error: io::Error| match error.raw_os_error() {
        Some(libc::ENODEV) => Error::new(
            ErrorKind::NoSuchInterface,
            "there is no such interface; `ip link` lists them",
        ),
        _ => Error::new(ErrorKind::Driver, format!("{error}; check `ip link`")),
    };
    let address = query(name, libc::SIOCGIFHWADDR).map_err(unknown)?;
    let mtu = query(name, libc::SIOCGIFMTU).map_err(unknown)?;
    // SAFETY: each request fills in the member that is read from its answer.
    let (address, mtu) = unsafe { (address.ifr_ifru.ifru_hwaddr, mtu.ifr_ifru.ifru_mtu) };
    if address.sa_family != libc::ARPHRD_ETHER {
        return Err(Error::new(
            ErrorKind::NotEthernet,
            "it is not an Ethernet interface; use one that is, such as one end of a veth pair",
        ));
    }
    if flags(name).map_err(unknown)? & libc::IFF_UP == 0 {
        let message = format!("the interface is down; run `ip link set dev {name} up`");
        return Err(Error::new(ErrorKind::InterfaceDown, message));
    }
    let mac = std::array::from_fn(|index| address.sa_data[index] as u8);
    Ok((mac, mtu.min(MAX_MTU.into()) as u16))
}

fn flags(name: &str) -> io::Result<i32> {
    let answer = query(name, libc::SIOCGIFFLAGS)?;
    // SAFETY: that request fills in this member.
    Ok(unsafe { answer.ifr_ifru.ifru_flags }.into())
}

/// Makes one of the `SIOCGIF` requests, which any socket may ask.
fn query(name: &str, request: libc::Ioctl) -> io::Result<libc::ifreq> {
    let socket = UnixDatagram::unbound()?;
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut answer: libc::ifreq = unsafe { mem::zeroed() };
    let room = &mut answer.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as c_char;
    }
    // SAFETY: these requests read and write one `ifreq`, whose name is terminated.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut answer) } {
        0 => Ok(answer),
        _ => Err(io::Error::last_os_error()),
    }
}

fn check_rights() -> Result<(), Error> {
    let flags = SocketFlags::CLOEXEC;
    match socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None) {
        Ok(_) => Ok(()),
        Err(Errno::PERM | Errno::ACCESS) => Err(Error::new(
            ErrorKind::PermissionDenied,
            "permission denied; run as root or grant CAP_NET_RAW",
        )),
        Err(error) => Err(Error::new(
            ErrorKind::Driver,
            format!("no packet socket: {error}; use a kernel with CONFIG_PACKET"),
        )),
    }
}

/// The most slots whose rings the driver will be allowed to lock in memory.
fn lockable_slots() -> Result<usize, Error> {
    let mut limit = getrlimit(Resource::Memlock);
    limit.current = limit.maximum;
    // If this fails the rings are merely smaller.
    let _ = setrlimit(Resource::Memlock, limit);
    let halves = std::iter::successors(Some(RING_SLOTS), |slots| Some(slots / 2));
    let mut sizes = halves.take_while(|&slots| slots >= BLOCK_SLOTS);
    sizes
        .find(|&slots| can_lock(ring_bytes(slots)))
        .ok_or_else(|| {
            let message = format!("too little memory may be locked; {}", lock_cure());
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

fn lock_cure() -> String {
    let kib = ring_bytes(RING_SLOTS).next_multiple_of(1 << 20) >> 10;
    format!("grant CAP_IPC_LOCK or raise `ulimit -l` to {kib}")
}

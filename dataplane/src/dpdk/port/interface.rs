//! Asking Linux about an interface, and changing it.

use std::{
    ffi::c_char,
    io, mem,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::UnixDatagram,
    },
    ptr,
};

use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with};

use super::{Error, ErrorKind, config::MAX_MTU};

/// Whether the interface is up and has a carrier.
pub(super) fn is_running(name: &str) -> bool {
    flags(name).is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
}

/// The MAC address and MTU of an Ethernet interface that is up.
pub(super) fn describe(name: &str) -> Result<([u8; 6], u16), Error> {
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

/// How many receive queues the interface uses.
pub(super) fn receive_queues(name: &str) -> usize {
    const GET_CHANNELS: u32 = 0x3c;
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let ifru_data = channels.as_mut_ptr().cast();
    // A driver that does not answer has one queue.
    let _ = request(
        name,
        libc::SIOCETHTOOL,
        libc::__c_anonymous_ifr_ifru { ifru_data },
    );
    let [.., receive, _, _, combined] = channels;
    (receive + combined).max(1) as usize
}

pub(super) fn set_mtu(name: &str, mtu: u16) -> io::Result<()> {
    let ifru_mtu = mtu.into();
    request(
        name,
        libc::SIOCSIFMTU,
        libc::__c_anonymous_ifr_ifru { ifru_mtu },
    )
    .map(drop)
}

/// Makes the interface accept all multicast for as long as the returned socket is open.
pub(super) fn accept_multicast(name: &str) -> io::Result<OwnedFd> {
    let socket = socket_with(
        AddressFamily::PACKET,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let membership = libc::packet_mreq {
        mr_ifindex: netdevice::name_to_index(&socket, name)? as _,
        mr_type: libc::PACKET_MR_ALLMULTI as _,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    let (value, len) = (
        ptr::from_ref(&membership).cast(),
        size_of_val(&membership) as _,
    );
    let (level, option) = (libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP);
    // SAFETY: this option reads one `packet_mreq`.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, len) } {
        0 => Ok(socket),
        _ => Err(io::Error::last_os_error()),
    }
}

fn query(name: &str, what: libc::Ioctl) -> io::Result<libc::ifreq> {
    // SAFETY: all zeroes is valid for each member.
    request(name, what, unsafe { mem::zeroed() })
}

/// Makes one of the interface requests, which any socket may carry.
fn request(
    name: &str,
    what: libc::Ioctl,
    value: libc::__c_anonymous_ifr_ifru,
) -> io::Result<libc::ifreq> {
    let socket = UnixDatagram::unbound()?;
    let mut answer = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: value,
    };
    let room = &mut answer.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as c_char;
    }
    // SAFETY: these requests use one `ifreq`, whose name is terminated, and what it points to.
    match unsafe { libc::ioctl(socket.as_raw_fd(), what, &mut answer) } {
        0 => Ok(answer),
        _ => Err(io::Error::last_os_error()),
    }
}

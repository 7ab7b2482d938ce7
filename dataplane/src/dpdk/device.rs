//! Names for the devices that a port can run on.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

/// `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;
/// `IFNAMSIZ`, less its terminator.
const MAX_INTERFACE_NAME: usize = 15;
/// DPDK's device arguments give these a meaning and have no way to escape them.
const SEPARATORS: [char; 3] = [',', '=', '['];

/// A network device, as the command line names it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// `af_packet:IFACE`: a Linux interface, through a packet socket. It needs `CAP_NET_RAW`.
    AfPacket(String),
    /// `vhost:SOCKET`: the end of a virtio link that creates the socket and waits for a peer.
    Vhost(PathBuf),
    /// `virtio-user:SOCKET`: the end of a virtio link that connects to the socket.
    VirtioUser(PathBuf),
}

/// Why some text does not name a [`Device`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidDevice {
    /// The part before the colon is not known.
    #[error("unknown kind of device; use af_packet:IFACE, vhost:SOCKET or virtio-user:SOCKET")]
    UnknownKind,
    /// Nothing follows the colon.
    #[error("nothing follows the colon; add the interface's name or the socket's path")]
    Empty,
    /// The interface's name is too long for Linux.
    #[error("an interface's name has at most {MAX_INTERFACE_NAME} bytes; see `ip link`")]
    NameTooLong,
    /// The path, of this many bytes, is too long for a Unix socket.
    #[error("the path has {0} bytes and a socket's may have {MAX_SOCKET_PATH}; use a shorter one")]
    PathTooLong(usize),
    /// The name or path holds a character that cannot be passed to DPDK.
    #[error("DPDK cannot take {0:?} in a name or path; use one without it")]
    Character(char),
    /// The path is not UTF-8.
    #[error("the path is not UTF-8; use one that is")]
    NotUnicode,
}

impl Device {
    /// Checks what parsing checks, for a value that was built directly.
    pub(super) fn validate(&self) -> Result<(), InvalidDevice> {
        match self {
            Self::AfPacket(name) if name.len() > MAX_INTERFACE_NAME => {
                Err(InvalidDevice::NameTooLong)
            }
            Self::AfPacket(name) => validate_argument(name),
            Self::Vhost(path) | Self::VirtioUser(path) => validate_path(path),
        }
    }
}

impl FromStr for Device {
    type Err = InvalidDevice;

    fn from_str(spec: &str) -> Result<Self, InvalidDevice> {
        let device = match spec.split_once(':') {
            Some(("af_packet", name)) => Self::AfPacket(name.into()),
            Some(("vhost", path)) => Self::Vhost(path.into()),
            Some(("virtio-user", path)) => Self::VirtioUser(path.into()),
            _ => return Err(InvalidDevice::UnknownKind),
        };
        device.validate()?;
        Ok(device)
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AfPacket(name) => write!(f, "af_packet:{name}"),
            Self::Vhost(path) => write!(f, "vhost:{}", path.display()),
            Self::VirtioUser(path) => write!(f, "virtio-user:{}", path.display()),
        }
    }
}

fn validate_path(path: &Path) -> Result<(), InvalidDevice> {
    let path = path.to_str().ok_or(InvalidDevice::NotUnicode)?;
    if path.len() > MAX_SOCKET_PATH {
        return Err(InvalidDevice::PathTooLong(path.len()));
    }
    validate_argument(path)
}

fn validate_argument(text: &str) -> Result<(), InvalidDevice> {
    if text.is_empty() {
        return Err(InvalidDevice::Empty);
    }
    let unusable = |c: &char| c.is_control() || SEPARATORS.contains(c);
    match text.chars().find(unusable) {
        Some(c) => Err(InvalidDevice::Character(c)),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn specs_display_as_they_were_written() {
        let longest = format!("vhost:{}", "x".repeat(107));
        for spec in ["af_packet:eth0.5", "virtio-user:/a b/c:d", &longest] {
            assert_eq!(spec.parse::<Device>().unwrap().to_string(), spec);
        }
    }

    #[test]
    fn unusable_specs_name_their_fault() {
        let long = format!("vhost:{}", "x".repeat(108));
        for (spec, fault) in [
            ("eth0", InvalidDevice::UnknownKind),
            ("pcap:eth0", InvalidDevice::UnknownKind),
            ("vhost:", InvalidDevice::Empty),
            ("vhost:a,client=1", InvalidDevice::Character(',')),
            ("virtio-user:a=b", InvalidDevice::Character('=')),
            ("af_packet:a\0", InvalidDevice::Character('\0')),
            ("af_packet:sixteen-letters0", InvalidDevice::NameTooLong),
            (&long, InvalidDevice::PathTooLong(108)),
        ] {
            assert_eq!(spec.parse::<Device>(), Err(fault), "{spec}");
        }
    }
}

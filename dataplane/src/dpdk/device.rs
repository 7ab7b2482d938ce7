//! Names for the devices that a port can run on.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

use enoline_crypto::UnknownName;

/// `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;
/// `IFNAMSIZ`, less its terminator.
const MAX_INTERFACE_NAME: usize = 15;
/// DPDK's device arguments give these a meaning and have no way to escape them.
const SEPARATORS: [char; 3] = [',', '=', '['];

/// Settings under which a driver attaches its own memory to received frames.
const FOREIGN_BUFFERS: [&str; 5] = [
    "net_ring",
    "mprq_en=1",
    "zero-copy=yes",
    "ext-buffer=1",
    "infinite_rx=1",
];
const MAX_MEMBERS: usize = 8;

/// A network device, as the command line names it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// `af_packet:IFACE`: a Linux interface, through a packet socket. It needs `CAP_NET_RAW` and
    /// `CAP_NET_ADMIN`.
    AfPacket(String),
    /// `vhost:SOCKET`: the end of a virtio link that creates the socket and waits for a peer.
    Vhost(PathBuf),
    /// `virtio-user:SOCKET`: the end of a virtio link that connects to the socket.
    VirtioUser(PathBuf),
    /// `af_xdp:IFACE`: a Linux interface, through XDP sockets. It needs root.
    AfXdp(String),
    /// `tap:NAME`: a new Linux interface whose wire leads to us. It needs `CAP_NET_ADMIN`.
    Tap(String),
    /// `memif:SOCKET`: a shared-memory link. The first end to start creates the socket.
    Memif(PathBuf),
    /// `0000:01:00.0`: a NIC by its PCI address, which its driver's arguments may follow.
    Pci(String),
    /// `dpdk:STRING`, or a string that starts with `net_`: any device, as DPDK names it.
    Raw(String),
    /// Several NICs that act as one.
    Bond(BondMode, Vec<Device>),
}

/// How a bond uses its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
#[strum(parse_err_ty = UnknownName, parse_err_fn = unknown_bond_mode)]
#[non_exhaustive]
pub enum BondMode {
    /// `active-backup`: one carries everything until its link fails.
    ActiveBackup,
    /// `lacp`: IEEE 802.3ad, which spreads flows over all of them. The switch must agree.
    Lacp,
}

fn unknown_bond_mode(text: &str) -> UnknownName {
    UnknownName::new("bond mode", text, "active-backup or lacp")
}

/// Why some text does not name a [`Device`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidDevice {
    /// The part before the colon is not known.
    #[error(
        "unknown kind of device; use a PCI address, af_packet:IFACE, af_xdp:IFACE, tap:NAME, \
         vhost:SOCKET, virtio-user:SOCKET, memif:SOCKET or dpdk:STRING"
    )]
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
    /// The device would hand over buffers that are not ours.
    #[error("{0} receives into its own buffers, which Enoline cannot use; leave it out")]
    ForeignBuffers(&'static str),
    /// A bond has too few or too many members, or one of the wrong kind.
    #[error("a bond takes 1 to {MAX_MEMBERS} different devices: PCI addresses or DPDK strings")]
    Members,
}

impl Device {
    /// Checks what parsing checks, for a value that was built directly.
    pub(super) fn validate(&self) -> Result<(), InvalidDevice> {
        match self {
            Self::AfPacket(name) | Self::AfXdp(name) | Self::Tap(name) => validate_name(name),
            Self::Vhost(path) | Self::VirtioUser(path) | Self::Memif(path) => validate_path(path),
            Self::Pci(text) if pci_spec(text).as_ref() != Some(text) => {
                Err(InvalidDevice::UnknownKind)
            }
            Self::Pci(text) | Self::Raw(text) => validate_raw(text),
            Self::Bond(_, members) => validate_members(members),
        }
    }

    /// The members of a bond, or else the device itself.
    pub(crate) fn parts(&self) -> &[Self] {
        match self {
            Self::Bond(_, members) => members,
            _ => std::slice::from_ref(self),
        }
    }
}

impl FromStr for Device {
    type Err = InvalidDevice;

    fn from_str(spec: &str) -> Result<Self, InvalidDevice> {
        let (kind, rest) = spec.split_once(':').unzip();
        let kind = kind.map(str::to_ascii_lowercase);
        let device = match kind.as_deref().zip(rest) {
            Some(("af_packet", name)) => Self::AfPacket(name.into()),
            Some(("vhost", path)) => Self::Vhost(path.into()),
            Some(("virtio-user", path)) => Self::VirtioUser(path.into()),
            Some(("af_xdp", name)) => Self::AfXdp(name.into()),
            Some(("tap", name)) => Self::Tap(name.into()),
            Some(("memif", path)) => Self::Memif(path.into()),
            Some(("dpdk", text)) => {
                pci_spec(text).map_or_else(|| Self::Raw(text.into()), Self::Pci)
            }
            _ if spec.starts_with("net_") => Self::Raw(spec.into()),
            _ => Self::Pci(pci_spec(spec).ok_or(InvalidDevice::UnknownKind)?),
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
            Self::AfXdp(name) => write!(f, "af_xdp:{name}"),
            Self::Tap(name) => write!(f, "tap:{name}"),
            Self::Memif(path) => write!(f, "memif:{}", path.display()),
            Self::Pci(text) => f.write_str(text),
            Self::Raw(text) => write!(f, "dpdk:{text}"),
            Self::Bond(mode, members) => {
                let members: Vec<_> = members.iter().map(Self::to_string).collect();
                write!(f, "{mode} bond of {}", members.join(" and "))
            }
        }
    }
}

/// `text` with its PCI address in the full form that DPDK and Linux use, if it starts with one.
fn pci_spec(text: &str) -> Option<String> {
    let (address, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
    let shape = address.replace(|c: char| c.is_ascii_hexdigit(), "0");
    let domain = match shape.as_str() {
        "00:00.0" => "0000:",
        "0000:00:00.0" | "00000:00:00.0" => "",
        _ => return None,
    };
    Some(format!("{domain}{}{arguments}", address.to_lowercase()))
}

fn validate_name(name: &str) -> Result<(), InvalidDevice> {
    if name.len() > MAX_INTERFACE_NAME {
        return Err(InvalidDevice::NameTooLong);
    }
    validate_argument(name)
}

fn validate_raw(text: &str) -> Result<(), InvalidDevice> {
    if let Some(setting) = FOREIGN_BUFFERS
        .iter()
        .find(|setting| text.contains(*setting))
    {
        return Err(InvalidDevice::ForeignBuffers(setting));
    }
    validate_argument(&text.replace(SEPARATORS, " "))
}

/// The bonding driver sets each member's MAC and watches its link, which other kinds do not allow.
fn validate_members(members: &[Device]) -> Result<(), InvalidDevice> {
    let suits = |(index, member): (usize, &Device)| {
        matches!(member, Device::Pci(_) | Device::Raw(_)) && !members[..index].contains(member)
    };
    if !(1..=MAX_MEMBERS).contains(&members.len()) || !members.iter().enumerate().all(suits) {
        return Err(InvalidDevice::Members);
    }
    members.iter().try_for_each(Device::validate)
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
        for spec in [
            "af_packet:eth0.5",
            "virtio-user:/a b/c:d",
            &longest,
            "af_xdp:a",
            "tap:t",
            "memif:/s",
            "0000:3b:00.1,a=b",
            "dpdk:net_null0,size=64",
        ] {
            assert_eq!(spec.parse::<Device>().unwrap().to_string(), spec);
        }
    }

    #[test]
    fn a_short_pci_address_is_completed() {
        assert_eq!("3B:00.1".parse(), Ok(Device::Pci("0000:3b:00.1".into())));
    }

    #[test]
    fn unusable_specs_name_their_fault() {
        let long = format!("vhost:{}", "x".repeat(108));
        for (spec, fault) in [
            ("eth0", InvalidDevice::UnknownKind),
            ("pcap:eth0", InvalidDevice::UnknownKind),
            ("3b:00", InvalidDevice::UnknownKind),
            (
                "3b:00.0,mprq_en=1",
                InvalidDevice::ForeignBuffers("mprq_en=1"),
            ),
            ("dpdk:a\n", InvalidDevice::Character('\n')),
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

//! Addresses of either family in one fixed form, and the flows between them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// An IP address. IPv4 is held IPv4-mapped, so comparing and hashing need no branch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(Ipv6Addr);

impl Address {
    /// The IPv4 address, if it is one.
    #[inline]
    pub fn v4(self) -> Option<Ipv4Addr> {
        self.is_v4()
            .then(|| Ipv4Addr::from_bits(self.bits() as u32))
    }

    /// Whether it is an IPv4 address.
    #[inline]
    pub fn is_v4(self) -> bool {
        self.bits() >> 32 == 0xffff
    }

    /// The address as one number. The hot path works on this, since the standard library's tests
    /// compile to a branch for each byte.
    #[inline]
    pub fn bits(self) -> u128 {
        u128::from_be_bytes(self.octets())
    }

    /// All sixteen bytes.
    #[inline]
    pub fn octets(self) -> [u8; 16] {
        self.0.octets()
    }

    /// The standard library's form.
    #[inline]
    pub fn ip(self) -> IpAddr {
        self.0.to_canonical()
    }
}

impl From<Ipv4Addr> for Address {
    #[inline]
    fn from(ip: Ipv4Addr) -> Self {
        Self(ip.to_ipv6_mapped())
    }
}

impl From<Ipv6Addr> for Address {
    #[inline]
    fn from(ip: Ipv6Addr) -> Self {
        Self(ip)
    }
}

impl From<IpAddr> for Address {
    #[inline]
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => ip.into(),
            IpAddr::V6(ip) => ip.into(),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ip().fmt(f)
    }
}

/// The four numbers that name a TCP connection, as this host sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    /// Our address.
    pub local: Address,
    /// The peer's address.
    pub remote: Address,
    /// Our port.
    pub local_port: u16,
    /// The peer's port.
    pub remote_port: u16,
}

impl Flow {
    /// Our end.
    pub fn local_addr(&self) -> SocketAddr {
        SocketAddr::new(self.local.ip(), self.local_port)
    }

    /// The peer's end.
    pub fn remote_addr(&self) -> SocketAddr {
        SocketAddr::new(self.remote.ip(), self.remote_port)
    }
}

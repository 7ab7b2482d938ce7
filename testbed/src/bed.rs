//! The hosts and the links between them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;

use crate::delay::{self, DelayLine};
use crate::{Namespace, Path, Tally};

/// The port that a test bed's servers listen on.
pub const PORT: u16 = 7000;

const OURS: Link = Link("ours", 1);
const RIVAL: Link = Link("rival", 2);
const FAR: Link = Link("far", 3);

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

/// Three hosts around a router. Each host's interface is `eth0`.
pub struct Bed {
    /// Where Enoline runs. The kernel there has no address.
    pub ours: Namespace,
    /// A Linux host that is placed as Enoline is.
    pub rival: Namespace,
    /// The Linux host at the far end of the path.
    pub peer: Namespace,
    /// The router, whose interfaces are `ours`, `rival` and `far`.
    pub router: Namespace,
    _delay: Option<DelayLine>,
}

/// A link of the router: its interface's name there, and the number of its subnet.
#[derive(Clone, Copy)]
pub(crate) struct Link<'a>(pub &'a str, pub u8);

impl Bed {
    /// Builds the hosts, with `path` between the peer and the other two.
    pub fn new(path: &Path) -> Result<Self> {
        let (ours, rival, peer, router) = (host()?, host()?, host()?, host()?);
        ours.set("ipv6/conf/default/disable_ipv6", "1")?;
        router.set("ipv4/ip_forward", "1")?;
        router.set("ipv6/conf/all/forwarding", "1")?;
        OURS.lay(&router, &ours)?;
        RIVAL.lay(&router, &rival)?;
        let _delay = if path.delay.is_zero() {
            FAR.lay(&router, &peer).map(|()| None)?
        } else {
            Some(FAR.lay_delayed(&router, &peer, path)?)
        };
        ours.run("ip link set eth0 up")?;
        rival.feed("ip -batch -", &RIVAL.host_setup())?;
        peer.feed("ip -batch -", &FAR.host_setup())?;
        let setup = [OURS, RIVAL, FAR].map(|link| link.router_setup(path.mtu));
        router.feed("ip -batch -", &setup.concat())?;
        router.feed("nft -f -", &path.rules())?;
        if let Some(bottleneck) = path.bottleneck {
            router.run(&format!("tc qdisc add dev far root {}", bottleneck.qdisc()))?;
        }
        Ok(Self {
            ours,
            rival,
            peer,
            router,
            _delay,
        })
    }

    /// How many packets the router has counted.
    pub fn tally(&self, tally: Tally) -> Result<u64> {
        tally.read(&self.router)
    }
}

impl Family {
    /// Both versions.
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// Where Enoline listens.
    pub fn ours(self) -> SocketAddr {
        (OURS.host(self), PORT).into()
    }

    /// Where the peer listens.
    pub fn peer(self) -> SocketAddr {
        (FAR.host(self), PORT).into()
    }

    /// The flags that put Enoline on its link.
    pub(crate) fn flags(self) -> String {
        let (address, gateway) = (OURS.host(self), OURS.router(self));
        let prefix = self.prefix();
        format!("--device af_packet:eth0 --address {address}/{prefix} --gateway {gateway}")
    }

    /// Without `nodad`, an IPv6 address cannot be bound until a kernel worker has had its turn.
    fn add(self, address: IpAddr) -> String {
        let at_once = if self == Self::V6 { "nodad" } else { "" };
        format!("address add {address}/{} {at_once}", self.prefix())
    }

    pub(crate) fn prefix(self) -> u8 {
        match self {
            Self::V4 => 24,
            Self::V6 => 64,
        }
    }
}

impl Link<'_> {
    /// With checksum offload goes segmentation offload, so the router sees what a wire would carry.
    pub fn lay(self, router: &Namespace, host: &Namespace) -> Result<()> {
        let (name, there) = (self.0, host.path());
        router.run(&format!(
            "ip link add {name} type veth peer name eth0 netns {there}"
        ))?;
        router.run(&format!("ethtool -K {name} tx off gro off"))?;
        host.run("ethtool -K eth0 tx off gro off").map(drop)
    }

    fn lay_delayed(self, router: &Namespace, host: &Namespace, path: &Path) -> Result<DelayLine> {
        let tap = |namespace: &Namespace, name| -> Result<_> {
            let tap = namespace.enter(|| delay::open(name, libc::IFF_TAP))?;
            // The only queue that may overflow is the bottleneck's.
            namespace.run(&format!("ip link set {name} txqueuelen 30000"))?;
            Ok(tap)
        };
        DelayLine::start([tap(router, self.0)?, tap(host, "eth0")?], path.delay / 2)
    }

    pub fn host_setup(self) -> String {
        let addresses = Family::BOTH.map(|family| {
            let (add, gateway) = (family.add(self.host(family)), self.router(family));
            format!("{add} dev eth0\nroute add default via {gateway}\n")
        });
        format!("link set eth0 up\n{}", addresses.concat())
    }

    pub fn router_setup(self, mtu: Option<u16>) -> String {
        let name = self.0;
        let narrow = mtu.map(|mtu| format!("mtu lock {mtu}")).unwrap_or_default();
        let addresses = Family::BOTH.map(|family| {
            let (add, host) = (family.add(self.router(family)), self.host(family));
            format!("{add} dev {name}\nroute add {host} dev {name} {narrow}\n")
        });
        format!("link set {name} up\n{}", addresses.concat())
    }

    pub fn router(self, family: Family) -> IpAddr {
        self.address(family, 1)
    }

    pub fn host(self, family: Family) -> IpAddr {
        self.address(family, 2)
    }

    /// From the ranges for benchmarks (RFC 2544) and for documentation (RFC 3849).
    pub fn address(self, family: Family, host: u8) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::new(198, 18, self.1, host).into(),
            Family::V6 => {
                Ipv6Addr::new(0x2001, 0xdb8, self.1.into(), 0, 0, 0, 0, host.into()).into()
            }
        }
    }
}

/// A namespace whose IPv6 addresses work at once.
pub(crate) fn host() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.set("ipv6/conf/all/accept_dad", "0")?;
    namespace.set("ipv6/conf/default/accept_dad", "0")?;
    Ok(namespace)
}

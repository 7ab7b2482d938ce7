//! Several hosts that serve one address, behind a router that spreads flows over them.
//!
//! ```text
//!                       ┌── instance 0
//! client ── router ─────┤
//!                       └── instance 1
//! ```

use std::net::IpAddr;

use anyhow::Result;

use crate::balancer::Balancer;
use crate::bed::{Link, host};
use crate::{Family, Namespace};

const CLIENT_SUBNET: u8 = 100;
const SERVICE_SUBNET: u8 = 200;
/// Addresses, protocol and ports. Policy 1 would take the hash that a Linux client's socket has
/// left on the packet, which changes after a timeout.
const FIVE_TUPLE: &str = "0x37";

/// The hosts. Each one's interface is `eth0`.
pub struct Cluster {
    /// A Linux host, on whose link an Enoline client can run too.
    pub client: Namespace,
    /// The router, whose interfaces are `far` for the client, and `host0` and so on.
    pub router: Namespace,
    /// Where the instances run. The kernels there have only their loopbacks.
    pub instances: Vec<Namespace>,
}

impl Cluster {
    /// Builds the hosts, with no route to the service addresses yet.
    pub fn new(instances: u8) -> Result<Self> {
        let (client, router) = (host()?, host()?);
        router.set("ipv4/ip_forward", "1")?;
        router.set("ipv6/conf/all/forwarding", "1")?;
        router.set("ipv6/conf/all/keep_addr_on_down", "1")?;
        for interface in ["all", "default"] {
            router.set(&format!("ipv4/conf/{interface}/rp_filter"), "0")?;
        }
        let far = Link("far", CLIENT_SUBNET);
        far.lay(&router, &client)?;
        client.feed("ip -batch -", &(far.host_setup() + "link set lo up\n"))?;
        router.feed("ip -batch -", &far.router_setup(None))?;
        let add = |number| {
            let (instance, name) = (host()?, format!("host{number}"));
            instance.set("ipv6/conf/default/disable_ipv6", "1")?;
            Link(&name, number).lay(&router, &instance)?;
            instance.feed("ip -batch -", "link set eth0 up\nlink set lo up\n")?;
            router.feed("ip -batch -", &Link(&name, number).router_setup(None))?;
            Ok(instance)
        };
        Ok(Self {
            instances: (0..instances).map(add).collect::<Result<_>>()?,
            client,
            router,
        })
    }

    /// The address that the instances share.
    pub fn service(family: Family) -> IpAddr {
        Link("", SERVICE_SUBNET).host(family)
    }

    /// An instance's own address.
    pub fn instance(number: u8, family: Family) -> IpAddr {
        Link("", number).host(family)
    }

    /// The Linux client's address.
    pub fn linux_client(family: Family) -> IpAddr {
        Link("", CLIENT_SUBNET).host(family)
    }

    /// The flags that put an instance on its link, with both service addresses.
    pub fn instance_flags(number: u8) -> String {
        let [v4, v6] = Family::BOTH.map(Self::service);
        let link = Self::flags(Link("", number), 2);
        format!("{link} --service-address {v4} --service-address {v6}")
    }

    /// The flags that put an Enoline client beside the Linux one.
    pub fn client_flags() -> String {
        Self::flags(Link("", CLIENT_SUBNET), 3)
    }

    /// Routes the service addresses to all instances by ECMP, with a hash of each flow's addresses
    /// and, if asked, its ports.
    pub fn spread(&self, with_ports: bool) -> Result<()> {
        for (family, version, base) in [(Family::V4, "ipv4", 400), (Family::V6, "ipv6", 600)] {
            let set = |name, value| (self.router).set(&format!("{version}/{name}"), value);
            set(
                "fib_multipath_hash_fields",
                if with_ports { FIVE_TUPLE } else { "3" },
            )?;
            set("fib_multipath_hash_policy", "3")?;
            let (mut script, mut ids) = (String::new(), Vec::new());
            for number in 0..self.instances.len() as u8 {
                let (id, via) = (base + 1 + u32::from(number), Self::instance(number, family));
                script += &format!("nexthop add id {id} via {via} dev host{number}\n");
                ids.push(id.to_string());
            }
            let (ids, service) = (ids.join("/"), Self::service(family));
            script += &format!("nexthop add id {base} group {ids} type resilient buckets 240\n");
            script += &format!("route add {service} nhid {base}\n");
            self.router.feed("ip -batch -", &script)?;
        }
        Ok(())
    }

    /// Takes an instance out of ECMP, as a health check would.
    pub fn withdraw(&self, number: u8) -> Result<()> {
        let remove = |base: u32| format!("nexthop del id {}\n", base + 1 + u32::from(number));
        let script = [400, 600].map(remove).concat();
        self.router.feed("ip -batch -", &script).map(drop)
    }

    /// Routes the service addresses to a balancer that wraps their packets for instance 0, in the
    /// `outer` version of IP.
    pub fn balance(&self, outer: Family) -> Result<Balancer> {
        let balancer = Balancer::start(&self.router, "wrap", Self::instance(0, outer))?;
        let routes = Family::BOTH.map(|f| format!("route add {} dev wrap\n", Self::service(f)));
        let script = format!("link set wrap up\n{}", routes.concat());
        self.router.feed("ip -batch -", &script)?;
        Ok(balancer)
    }

    fn flags(link: Link<'_>, host: u8) -> String {
        let families = Family::BOTH.map(|family| {
            let (address, gateway) = (link.address(family, host), link.router(family));
            format!(
                " --address {address}/{} --gateway {gateway}",
                family.prefix()
            )
        });
        format!("--device af_packet:eth0{}", families.concat())
    }
}

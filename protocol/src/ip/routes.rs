//! Choosing the next hop.

use std::cmp::Reverse;

use super::{Config, Route};
use crate::address::Address;

/// The link's prefixes and the static routes, longest first.
#[derive(Debug)]
pub(super) struct Routes(Vec<Route>);

impl Routes {
    pub fn new(config: &Config) -> Self {
        let on_link = config.all_addresses().map(|prefix| Route {
            prefix,
            gateway: None,
        });
        let mut routes: Vec<_> = on_link.chain(config.all_routes()).collect();
        routes.sort_by_key(|route| Reverse(route.prefix.prefix_len()));
        Self(routes)
    }

    /// The neighbour to hand a packet for `remote` to.
    pub fn next_hop(&self, remote: Address) -> Option<Address> {
        let ip = remote.ip();
        let route = self.0.iter().find(|route| route.prefix.contains(&ip))?;
        Some(route.gateway.map_or(remote, Address::from))
    }
}

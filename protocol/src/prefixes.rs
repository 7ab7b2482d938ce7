//! Sets of addresses made from prefixes, searched in logarithmic time.

use ipnet::IpNet;

use crate::address::Address;

/// A set of addresses. An IPv6 prefix such as `::/0` holds no IPv4 address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PrefixSet {
    v4: Edges,
    v6: Edges,
}

/// The addresses at which membership changes, in order, starting from outside.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Edges(Vec<u128>);

/// A prefix's first and last address, and whether it is in the set.
type Rule = (u128, u128, bool);

impl PrefixSet {
    /// The addresses whose longest match is `included`. A prefix in both lists is excluded.
    pub fn new(included: &[IpNet], excluded: &[IpNet]) -> Self {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (list, inside) in [(included, true), (excluded, false)] {
            for net in list {
                let [first, last] = [net.network(), net.broadcast()].map(Address::from);
                let is_v4 = first.is_v4() && last.is_v4();
                let rules = if is_v4 { &mut v4 } else { &mut v6 };
                rules.push((first.bits(), last.bits(), inside));
            }
        }
        Self {
            v4: Edges::new(v4),
            v6: Edges::new(v6),
        }
    }

    #[inline]
    pub fn contains(&self, address: Address) -> bool {
        let edges = if address.is_v4() { &self.v4 } else { &self.v6 };
        edges.0.partition_point(|&edge| edge <= address.bits()) % 2 == 1
    }
}

impl Edges {
    /// Prefixes nest or are disjoint, so one pass with a stack of the enclosing ones flattens them.
    fn new(mut rules: Vec<Rule>) -> Self {
        rules.sort_unstable_by_key(|&(first, last, inside)| (first, !last, !inside));
        let (mut edges, mut enclosing) = (Self::default(), Vec::new());
        for rule @ (first, _, inside) in rules {
            edges.leave(&mut enclosing, first);
            edges.set_from(first, inside);
            enclosing.push(rule);
        }
        edges.leave(&mut enclosing, u128::MAX);
        edges
    }

    /// Ends the enclosing prefixes that stop short of `address`.
    fn leave(&mut self, enclosing: &mut Vec<Rule>, address: u128) {
        while let Some((_, last, _)) = enclosing.pop_if(|rule| rule.1 < address) {
            self.set_from(last + 1, enclosing.last().is_some_and(|rule| rule.2));
        }
    }

    fn set_from(&mut self, address: u128, inside: bool) {
        self.0.pop_if(|edge| *edge == address);
        if (self.0.len() % 2 == 1) != inside {
            self.0.push(address);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Few bits vary, at both ends of the address, so that prefixes nest, touch and repeat.
    fn address(random: &mut StdRng) -> IpAddr {
        let middle = if random.random() { u128::MAX } else { 0 };
        let ends = 7 << 125 | 7 << 96 | 7;
        let bits = middle ^ (random.random::<u128>() & ends);
        match random.random() {
            true => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
            false => Ipv6Addr::from_bits(bits).into(),
        }
    }

    fn prefixes(random: &mut StdRng) -> Vec<IpNet> {
        let count = random.random_range(0..12);
        let prefix = |_| {
            let (ip, few) = (address(random), random.random_range(0..4));
            let full = IpNet::from(ip).prefix_len();
            IpNet::new_assert(ip, if random.random() { few } else { full - few })
        };
        (0..count).map(prefix).collect()
    }

    #[test]
    fn the_longest_match_decides_and_exclusion_wins_a_tie() {
        let random = &mut StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let (included, excluded) = (prefixes(random), prefixes(random));
            let set = PrefixSet::new(&included, &excluded);
            for _ in 0..100 {
                let ip = address(random);
                let longest = |list: &[IpNet]| {
                    let matches = list.iter().filter(|net| net.contains(&ip));
                    matches.map(IpNet::prefix_len).max()
                };
                let expected = longest(&included) > longest(&excluded);
                assert_eq!(set.contains(ip.into()), expected, "{ip} in {set:?}");
            }
        }
    }

    #[test]
    fn a_mapped_prefix_names_ipv4_addresses() {
        let set = PrefixSet::new(&["::ffff:192.0.2.0/120".parse().unwrap()], &[]);
        assert!(set.contains(Ipv4Addr::new(192, 0, 2, 9).into()));
        assert!(!set.contains(Ipv4Addr::new(192, 0, 3, 0).into()));
    }
}

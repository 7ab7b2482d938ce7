//! What the router does to packets.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::seq::index;
use rand::{Rng, SeedableRng};

use crate::Namespace;

/// The pattern of losses repeats after this many packets.
const LOSS_PERIOD: usize = 20_000;
/// How each IP version is marked. For `ip6 ecn set ce`, nftables 1.0.6 writes one byte in the middle
/// of the header's first word, which Linux 7.3 skips without an error.
const MARKS: [(&str, &str); 2] = [
    ("ip", "ip ecn set ce"),
    ("ip6", "@nh,0,16 set @nh,0,16 | 0x30"),
];

/// The conditions between the two senders and the peer. The default is a perfect path.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    /// The percentage of TCP packets that is lost, in each direction.
    pub loss: usize,
    /// Chooses which packets are lost, by their place in line. So two senders can be given the
    /// same luck.
    pub seed: u64,
    /// What is added to the round trip, half in each direction.
    pub delay: Duration,
    /// The limit towards the peer.
    pub bottleneck: Option<Bottleneck>,
    /// The MTU of a narrow hop, which neither end's own link reveals.
    pub mtu: Option<u16>,
    /// Whether the router keeps its ICMP errors to itself.
    pub black_hole: bool,
    /// Whether one in fifty ECN-capable packets is marked as having met congestion.
    pub marks: bool,
}

/// A rate limit behind a drop-tail queue.
#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    /// Megabits of Ethernet frames a second.
    pub megabits: u32,
    /// How long a full queue takes to drain.
    pub queue: Duration,
}

/// What the router counts.
#[derive(Clone, Copy, Debug)]
pub enum Tally {
    /// Packets dropped on their way to the peer.
    LostOutward,
    /// Packets dropped on their way from the peer.
    LostInward,
    /// Merged packets, whose loss or shaping would not be that of a wire.
    Oversized,
    /// Packets marked as having met congestion, either way.
    Marked,
}

impl Tally {
    /// The count so far, on a `router` that has a [`Path`]'s rules.
    pub(crate) fn read(self, router: &Namespace) -> Result<u64> {
        let listing = router.run(&format!("nft list counter inet path {self:?}"))?;
        let mut words = listing.split_whitespace().skip_while(|&w| w != "packets");
        Ok(words.nth(1).context("nft listed no count")?.parse()?)
    }
}

impl Path {
    /// The router's nftables rules. Its interface towards the peer is `far`.
    pub(crate) fn rules(&self) -> String {
        let mut random = StdRng::seed_from_u64(self.seed);
        let mut forward = vec![format!(
            "meta length > 1500 counter name {:?}",
            Tally::Oversized
        )];
        for (way, tally) in [
            ("oifname", Tally::LostOutward),
            ("iifname", Tally::LostInward),
        ] {
            if self.loss > 0 {
                let doomed = self.doomed(&mut random);
                forward.push(format!(
                    "{way} far meta l4proto tcp numgen inc mod {LOSS_PERIOD} {{ {doomed} }} \
                     counter name {tally:?} drop"
                ));
            }
            if self.marks {
                forward.extend(MARKS.map(|(ip, mark)| {
                    format!(
                        "{way} far {ip} ecn ect0 numgen inc mod 50 49 {mark} counter name Marked"
                    )
                }));
            }
        }
        let forward = forward.join("\n");
        let output = match self.black_hole {
            true => "icmp type destination-unreachable drop\nicmpv6 type packet-too-big drop",
            false => "",
        };
        format!(
            "table inet path {{
                counter LostOutward {{ }}
                counter LostInward {{ }}
                counter Oversized {{ }}
                counter Marked {{ }}
                chain forward {{ type filter hook forward priority 0\n{forward}\n}}
                chain output {{ type filter hook output priority 0\n{output}\n}}
            }}\n"
        )
    }

    fn doomed(&self, random: &mut impl Rng) -> String {
        let places = index::sample(random, LOSS_PERIOD, LOSS_PERIOD * self.loss / 100);
        let places: Vec<_> = places.iter().map(|place| place.to_string()).collect();
        places.join(",")
    }
}

impl Bottleneck {
    /// The qdisc's arguments. The bucket holds a millisecond, which absorbs a late timer.
    pub(crate) fn qdisc(&self) -> String {
        let bytes_a_millisecond = u128::from(self.megabits) * 125;
        let limit = bytes_a_millisecond * self.queue.as_millis();
        let burst = bytes_a_millisecond.max(2 * 1514);
        format!("tbf rate {}mbit burst {burst} limit {limit}", self.megabits)
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bottleneck {
            Some(Bottleneck { megabits, queue }) => {
                write!(f, "{megabits} Mb/s, {} ms queue", queue.as_millis())?;
            }
            None => f.write_str("no rate limit")?,
        }
        if !self.delay.is_zero() {
            write!(f, ", {} ms delay", self.delay.as_millis())?;
        }
        if self.loss > 0 {
            write!(f, ", {}% loss", self.loss)?;
        }
        Ok(())
    }
}

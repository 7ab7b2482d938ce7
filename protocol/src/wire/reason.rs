//! Why a packet was dropped below TCP.

use strum::{Display, IntoStaticStr, VariantArray};

/// Why a packet was dropped below TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// The frame is shorter than an Ethernet header.
    ShortFrame,
    /// It is for another station, or a group that we have not joined.
    OtherMac,
    /// It belongs to another VLAN.
    OtherVlan,
    /// It carries neither ARP nor a family of IP that we have an address in.
    OtherEtherType,
    /// Its sender's MAC is a group address, or it is our own broadcast come back.
    BadSourceMac,
    /// The ARP message is short, not for IPv4 over Ethernet, or names an impossible MAC.
    BadArp,
    /// The IP header's version or own length is wrong.
    BadIpHeader,
    /// The packet is shorter than its IP header says.
    TruncatedPacket,
    /// The IPv4 header's checksum is wrong.
    BadIpChecksum,
    /// It is for, or asks about, an address that is not ours.
    OtherAddress,
    /// No peer can have its source address: unspecified, loopback, broadcast, multicast,
    /// IPv4-mapped, or ours.
    BadSourceAddress,
    /// It needs a unicast destination and has a broadcast or multicast one.
    NotUnicast,
    /// An IPv6 extension header is cut short or out of place.
    BadExtensionHeader,
    /// It has more IPv6 extension headers or options than the limits allow.
    TooManyExtensions,
    /// An IPv6 option that we do not know may not be skipped.
    UnknownOption,
    /// An IPv6 routing header asks us to forward it.
    SourceRouted,
    /// It carries neither TCP nor ICMP.
    OtherProtocol,
    /// It holds another IP packet, and its sender is not a listed balancer.
    UnlistedBalancer,
    /// A balancer wrapped it, but it is for none of our service addresses.
    NotAServiceAddress,
    /// It is wrapped in IP more than once.
    NestedTunnel,
    /// Its wrapper is marked for congestion, and it takes no marks itself (RFC 6040 §4.2).
    TunnelCongestion,
    /// The TCP segment is shorter than a TCP header.
    ShortSegment,
    /// The TCP checksum is wrong.
    BadTcpChecksum,
    /// The ICMP message is short, or reports an impossible MTU.
    BadIcmp,
    /// The ICMP checksum is wrong.
    BadIcmpChecksum,
    /// The ICMP message is of a type that we do not act on.
    OtherIcmp,
    /// The ICMP error does not quote a TCP segment from us.
    OtherQuote,
    /// Redirects are ignored, since anyone on the link can forge one.
    Redirect,
    /// The neighbour discovery message fails the checks of RFC 4861 §7.1 or RFC 6980.
    BadNeighbourDiscovery,
    /// The multicast listener query fails the checks of RFC 3810 §6.2.
    BadListenerQuery,
    /// Another station claims one of our addresses.
    AddressConflict,
    /// The fragment's length or offset is impossible, or contradicts the other fragments.
    BadFragment,
    /// The fragment repeats one that we hold.
    DuplicateFragment,
    /// Fragments of its packet overlap (RFC 5722).
    OverlappingFragment,
    /// A partly reassembled packet had too many fragments, or made way for a newer one.
    ReassemblyLimit,
    /// A partly reassembled packet was not completed in time.
    ReassemblyTimeout,
    /// Outgoing: no route leads to the destination.
    NoRoute,
    /// Outgoing: the next hop did not answer.
    NeighbourUnreachable,
    /// Outgoing: every place in the neighbour table is in use.
    NeighbourTableFull,
    /// Outgoing: too much is already waiting for neighbours to answer.
    HoldLimit,
    /// Outgoing: an ICMP error or a solicitation exceeded its rate.
    RateLimited,
    /// Outgoing: the link had no buffer for it.
    NoBuffer,
}

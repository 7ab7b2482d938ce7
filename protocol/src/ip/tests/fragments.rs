//! Reassembly, and fragmenting our own answers.

use super::*;
use crate::ip::limits::*;
use crate::wire::packet::{Fragment, TCP};

fn piece(header: &Header, id: u32, offset: usize, more: bool, bytes: &[u8]) -> Vec<u8> {
    let packet = header.fragment(Fragment { id, offset, more }, bytes);
    framed(PEER_MAC, OUR_MAC, header.ether_type(), &packet)
}

/// A segment of 48 bytes, to be sent in pieces.
struct Cut {
    header: Header,
    segment: Vec<u8>,
}

impl Cut {
    fn new(f: Family) -> Self {
        Self {
            header: Header::new(f.peer, f.us, TCP),
            segment: summed_segment(f.peer, f.us, &pattern(28)),
        }
    }

    fn piece(&self, start: usize, end: usize) -> Vec<u8> {
        piece(&self.header, 7, start, end < 48, &self.segment[start..end])
    }

    fn whole(&self) -> Option<Got> {
        let (header, segment) = (self.header, self.segment.clone());
        Some(Got::Tcp(
            header.destination,
            header.source,
            header.ecn,
            segment,
        ))
    }
}

#[test]
fn fragments_make_a_segment_in_any_order_and_despite_repeats() {
    for cut in both().map(Cut::new) {
        let mut host = Host::new();
        for [a, b, c] in [[0, 16, 32], [32, 16, 0], [16, 0, 32], [0, 32, 16]] {
            assert_eq!(host.receive(&cut.piece(a, a + 16)), None);
            host.ignores(&cut.piece(a, a + 16), DropReason::DuplicateFragment);
            assert_eq!(host.receive(&cut.piece(b, b + 16)), None);
            assert_eq!(host.receive(&cut.piece(c, c + 16)), cut.whole());
            assert_eq!(host.ip.usage().reassembly_bytes, 0);
        }
    }
}

#[test]
fn an_overlap_spoils_the_packet_and_the_fragments_still_to_come() {
    for cut in both().map(Cut::new) {
        let mut host = Host::new();
        host.receive(&cut.piece(0, 16));
        for (start, end) in [(8, 24), (16, 48), (0, 16)] {
            host.ignores(&cut.piece(start, end), DropReason::OverlappingFragment);
        }
        assert_eq!(host.ip.usage().reassembly_bytes, 0);
    }
}

#[test]
fn an_atomic_fragment_stands_apart_from_others_of_its_name() {
    let (mut host, cut) = (Host::new(), Cut::new(v6()));
    host.receive(&cut.piece(0, 16));
    assert_eq!(host.receive(&cut.piece(0, 48)), cut.whole());
    assert_eq!(host.receive(&cut.piece(16, 48)), cut.whole());
}

#[test]
fn impossible_fragments_are_refused() {
    for Cut { header, .. } in both().map(Cut::new) {
        let mut host = Host::new();
        host.receive(&piece(&header, 4, 16, false, &[0; 8]));
        host.receive(&piece(&header, 5, 32, true, &[0; 8]));
        for frame in [
            piece(&header, 1, 0, true, &[0; 12]),
            piece(&header, 2, 8, true, &[]),
            piece(&header, 3, 65_528, false, &[0; 8]),
            piece(&header, 4, 24, true, &[0; 8]),
            piece(&header, 5, 8, false, &[0; 8]),
        ] {
            host.ignores(&frame, DropReason::BadFragment);
        }
    }
}

#[test]
fn fragments_within_fragments_are_refused() {
    let (mut host, cut) = (Host::new(), Cut::new(v6()));
    let inner = &cut.piece(0, 16)[54..];
    let outer = Header::new(v6().peer, v6().us, ipv6::FRAGMENT);
    host.receive(&piece(&outer, 9, 0, true, &inner[..16]));
    let last = piece(&outer, 9, 16, false, &inner[16..]);
    host.ignores(&last, DropReason::BadFragment);
}

#[test]
fn a_mark_on_any_fragment_marks_the_packet() {
    for mut cut in both().map(Cut::new) {
        let mut host = Host::new();
        cut.header.ecn = Ecn::Ect0;
        host.receive(&cut.piece(0, 16));
        cut.header.ecn = Ecn::Ce;
        assert_eq!(host.receive(&cut.piece(16, 48)), cut.whole());
        host.receive(&cut.piece(0, 16));
        cut.header.ecn = Ecn::NotEct;
        host.ignores(&cut.piece(16, 48), DropReason::BadFragment);
    }
}

#[test]
fn a_devices_verdict_does_not_cover_a_reassembled_segment() {
    let (mut host, mut cut) = (Host::new(), Cut::new(v4()));
    host.verdict = Checksum::Good;
    cut.segment[47] ^= 1;
    host.receive(&cut.piece(0, 16));
    host.ignores(&cut.piece(16, 48), DropReason::BadTcpChecksum);
}

#[test]
fn a_timeout_is_reported_only_if_the_first_fragment_came() {
    for (f, time_exceeded) in [(v4(), (11, 1)), (v6(), (3, 1))] {
        let (mut host, cut) = (Host::new(), Cut::new(f));
        host.receive(&cut.piece(16, 32));
        host.wait(REASSEMBLY_TIMEOUT);
        assert!(host.sent().is_empty());
        host.receive(&cut.piece(0, 16));
        host.wait(REASSEMBLY_TIMEOUT);
        assert_eq!(icmp_kind(&host.one_sent()), time_exceeded);
        assert_eq!(host.drops(DropReason::ReassemblyTimeout), 2);
        assert_eq!(host.ip.usage().reassembly_bytes, 0);
    }
}

#[test]
fn a_flood_of_fragments_is_bounded_and_new_packets_still_complete() {
    for cut in both().map(Cut::new) {
        let mut host = Host::new();
        for id in 100..1100 {
            host.receive(&piece(&cut.header, id, 8, true, &[0; 8]));
        }
        assert_eq!(host.ip.usage().reassembly_bytes, 8 * MAX_REASSEMBLIES);
        for id in 2000..2200 {
            host.receive(&piece(&cut.header, id, 0, true, &[0; 32_000]));
            assert!(host.ip.usage().reassembly_bytes <= MAX_REASSEMBLY_BYTES);
        }
        host.receive(&cut.piece(0, 16));
        assert_eq!(host.receive(&cut.piece(16, 48)), cut.whole());

        let mut host = Host::new();
        let tiny = |n: usize| piece(&cut.header, 1, n * 8, true, &[0; 8]);
        for n in 0..MAX_FRAGMENTS {
            host.receive(&tiny(n));
        }
        host.ignores(&tiny(MAX_FRAGMENTS), DropReason::ReassemblyLimit);
    }
}

#[test]
fn the_largest_ping_is_answered_in_fragments_that_fit_the_path() {
    for (f, from, mtu, len) in [
        (v4(), v4().far, 1500, 65_507),
        (v6(), v6().peer, 1496, 65_527),
        (v6(), v6().far, 1280, 65_527),
    ] {
        let (mut host, header) = (Host::new(), wire::icmp::header(from, f.us));
        let request = echo_request(&header, &pattern(len));
        for packet in header.packets(&request, 576, 5) {
            host.receive(&framed(PEER_MAC, OUR_MAC, header.ether_type(), &packet));
        }
        let (sent, mut reply) = (host.sent(), Vec::<u8>::new());
        assert_eq!(sent.iter().map(Vec::len).max(), Some(14 + mtu));
        for (n, frame) in sent.iter().enumerate() {
            let (offset, more) = (reply.len(), n + 1 < sent.len());
            let id = packet_in(&sent[0]).fragment.unwrap().id;
            assert_eq!(
                packet_in(frame).fragment,
                Some(Fragment { id, offset, more })
            );
            reply.extend(packet_in(frame).payload());
        }
        let back = wire::icmp::header(f.us, from);
        assert_eq!(reply, wire::icmp::echo_reply(&back, &request));
    }
}

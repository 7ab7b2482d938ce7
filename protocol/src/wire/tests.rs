use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::checksum::Sum;
use super::ethernet::Mac;
use super::frame::TcpFrame;
use super::{arp, ipv6, mld, ndp};
use crate::address::Address;

/// The sum as RFC 1071 defines it, a word at a time.
fn plain_sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0u16, |sum, word| {
        let word = u16::from_be_bytes([word[0], *word.get(1).unwrap_or(&0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

#[test]
fn the_sum_matches_the_example_in_rfc_1071() {
    let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
    assert_eq!(Sum::of(&bytes).fold(), 0xddf2);
}

#[test]
fn the_sum_matches_the_plain_one_at_every_length_and_alignment() {
    let mut random = StdRng::seed_from_u64(1);
    let noise: Vec<u8> = (0..70_000).map(|_| random.random()).collect();
    for bytes in [noise, vec![0xff; 70_000], vec![0; 70_000]] {
        for len in (0..300).chain([1460, 9001, 65_535, 69_000]) {
            let bytes = &bytes[len % 13..][..len];
            assert_eq!(Sum::of(bytes).fold(), plain_sum(bytes), "{len} bytes");
            let (front, back) = bytes.split_at(len / 4 * 2);
            assert_eq!(Sum::of(front).with(back).fold(), plain_sum(bytes));
        }
    }
}

#[test]
fn the_pseudo_header_matches_each_familys_layout() {
    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..1000 {
        let (a, b, len): ([u8; 4], [u8; 4], u16) = random.random();
        let laid_out = [&a[..], &b, &[0, 6], &len.to_be_bytes()].concat();
        let [a, b] = [a, b].map(|octets| Ipv4Addr::from(octets).into());
        let sum = Sum::pseudo_header(a, b, 6, len.into());
        assert_eq!(sum.fold(), plain_sum(&laid_out));

        let (a, b, len): ([u8; 16], [u8; 16], u32) = random.random();
        let laid_out = [&a[..], &b, &len.to_be_bytes(), &[0, 0, 0, 58]].concat();
        let [a, b] = [a, b].map(|octets| Ipv6Addr::from(octets).into());
        let sum = Sum::pseudo_header(a, b, 58, len as usize);
        assert_eq!(sum.fold(), plain_sum(&laid_out));
    }
}

const FIRST: Mac = [2, 0, 0, 0, 0, 1];
const SECOND: Mac = [2, 0, 0, 0, 0, 2];

fn ip(text: &str) -> Address {
    text.parse::<IpAddr>().unwrap().into()
}

#[test]
fn tcp_frames_match_those_that_linux_sends() {
    let v4 = "02000000000102000000000208004500002800004000400626340a4d00020a4d0001\
              00c8005000000000010203055014000096150000";
    let v6 = "02000000000102000000000286dd600023cf00140640fd770000000000000000000000000002\
              fd77000000000000000000000000000100c80050000000000102030550140000afbf0000";
    for (text, from, to) in [(v4, "10.77.0.2", "10.77.0.1"), (v6, "fd77::2", "fd77::1")] {
        let mut bytes = hex::decode(text).unwrap();
        let segment = bytes[bytes.len() - 20..].to_vec();
        let frame = TcpFrame::new((SECOND, ip(from)), (FIRST, ip(to)), &segment);
        assert_eq!(TcpFrame::parse(&bytes), Ok(frame));
        if !frame.source.is_v4() {
            // We send no flow label.
            bytes[16..18].fill(0);
        }
        assert_eq!(frame.emit(), bytes);
    }
}

#[test]
fn an_arp_reply_matches_the_one_that_linux_sends() {
    let bytes = hex::decode("00010800060400020200000000020a4d00020200000000010a4d0001").unwrap();
    let message = arp::Message {
        operation: arp::Operation::Reply,
        sender_mac: SECOND,
        sender: Ipv4Addr::new(10, 77, 0, 2),
        target_mac: FIRST,
        target: Ipv4Addr::new(10, 77, 0, 1),
    };
    assert_eq!(arp::Message::parse(&bytes), Ok(message));
    assert_eq!(message.emit()[..], bytes);
}

#[test]
fn an_advertisement_matches_the_one_that_linux_sends() {
    let text = "6000000000203afffd770000000000000000000000000002fd770000000000000000000000000001\
                88001b3560000000fd7700000000000000000000000000020201020000000002";
    let bytes = hex::decode(text).unwrap();
    let message = ndp::Message {
        kind: ndp::Kind::Advertisement {
            solicited: true,
            overrides: true,
        },
        target: ip("fd77::2"),
        mac: Some(SECOND),
    };
    let packet = ipv6::parse(&bytes).unwrap();
    assert_eq!(
        ndp::Message::parse(&packet.header, packet.payload()),
        Ok(message)
    );
    assert_eq!(message.packet(ip("fd77::2"), ip("fd77::1")), bytes);
}

#[test]
fn a_listener_report_matches_the_one_that_linux_sends() {
    let text = "600000000024000100000000000000000000000000000000ff020000000000000000000000000016\
                3a000502000001008f006f880000000104000000ff0200000000000000000001ff000002";
    let group = ipv6::solicited_node(ipv6::link_local(SECOND).into());
    let report = mld::report(ip("::"), mld::Record::Joined, &[group]);
    assert_eq!(hex::encode(report), text);
}

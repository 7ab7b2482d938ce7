use std::net::SocketAddr;

use proptest::prelude::*;

use super::*;
use crate::wire::ethernet;
use crate::wire::frame::{self, TcpFrame};
use crate::wire::packet::{Header, TCP, UDP};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ENDS: [(&str, &str); 2] = [
    ("192.0.2.2:4000", "192.0.2.1:80"),
    ("[2001:db8::2]:4000", "[2001:db8::1]:80"),
];

fn flow(remote: &str, local: &str) -> Flow {
    let [remote, local] = [remote, local].map(|end| end.parse::<SocketAddr>().unwrap());
    Flow {
        local: local.ip().into(),
        remote: remote.ip().into(),
        local_port: local.port(),
        remote_port: remote.port(),
    }
}

fn reversed(flow: Flow) -> Flow {
    Flow {
        local: flow.remote,
        remote: flow.local,
        local_port: flow.remote_port,
        remote_port: flow.local_port,
    }
}

fn incoming(flow: Flow, vlan: Option<u16>) -> Vec<u8> {
    let mut segment = [0; 20];
    segment[..2].copy_from_slice(&flow.remote_port.to_be_bytes());
    segment[2..4].copy_from_slice(&flow.local_port.to_be_bytes());
    let frame = TcpFrame::new((MAC, flow.remote), (MAC, flow.local), &segment);
    TcpFrame { vlan, ..frame }.emit()
}

/// The verification suite of Microsoft's RSS specification: with ports, then without.
#[test]
fn the_hash_matches_the_published_examples() {
    let hash = Toeplitz::new(&STANDARD_KEY);
    #[rustfmt::skip]
    let examples = [
        ("66.9.149.187:2794", "161.142.100.80:1766", 0x51cc_c178, 0x323e_8fc2),
        ("199.92.111.2:14230", "65.69.140.83:4739", 0xc626_b0ea, 0xd718_262a),
        ("24.19.198.95:12898", "12.22.207.184:38024", 0x5c2b_394a, 0xd2d0_a5de),
        ("38.27.205.30:48228", "209.142.163.6:2217", 0xafc7_327f, 0x8298_9176),
        ("153.39.163.191:44251", "202.188.127.2:1303", 0x10e8_28a2, 0x5d18_09c5),
        ("[3ffe:2501:200:1fff::7]:2794", "[3ffe:2501:200:3::1]:1766", 0x4020_7d3d, 0x2cc1_8cd5),
        ("[3ffe:501:8::260:97ff:fe40:efab]:14230", "[ff02::1]:4739", 0xdde5_1bbf, 0x0f0c_461c),
        ("[3ffe:1900:4545:3:200:f8ff:fe21:67cf]:44251", "[fe80::200:f8ff:fe21:67cf]:38024",
            0x02d1_feef, 0x4b61_e985),
    ];
    for (source, destination, with_ports, without) in examples {
        let flow = flow(source, destination);
        let skip = if flow.local.is_v4() { 12 } else { 0 };
        let addresses = [&flow.remote.octets()[skip..], &flow.local.octets()[skip..]].concat();
        assert_eq!(hash.of_flow(&flow), with_ports, "{source}");
        assert_eq!(hash.of(&addresses), without, "{source}");
    }
}

#[test]
fn any_number_of_engines_each_get_a_fair_share_in_both_directions() {
    for engines in 1..=MAX_ENGINES {
        let steering = Steering::even(engines);
        let mut flow = flow(ENDS[0].0, ENDS[0].1);
        let mut shares = vec![0; engines];
        for port in 0..=u16::MAX {
            flow.local_port = port;
            shares[steering.owner(&flow)] += 1;
        }
        assert_eq!(steering.owner(&flow), steering.owner(&reversed(flow)));
        let (least, most) = (shares.iter().min().unwrap(), shares.iter().max().unwrap());
        assert!(most * 4 <= least * 5, "{engines}: {shares:?}");
    }
}

#[test]
fn a_table_that_starves_an_engine_or_names_a_stranger_is_refused() {
    let accepts = |table: &[u16]| Steering::of_nic(&STANDARD_KEY, table, 3).is_some();
    assert!(accepts(&[2, 1, 0, 0]));
    assert!(!accepts(&[0, 1, 1, 0]) && !accepts(&[0, 1, 2, 3]));
    assert!(!accepts(&[0, 1, 2]) && !accepts(&[]));
}

#[test]
fn segments_and_the_errors_that_quote_our_own_name_the_same_flow() {
    for (remote, local) in ENDS {
        let flow = flow(remote, local);
        for vlan in [None, Some(7)] {
            let error = frame::too_big(&incoming(reversed(flow), vlan), 1300).unwrap();
            assert_eq!(Traffic::of(&incoming(flow, vlan)), Traffic::Flow(flow));
            assert_eq!(Traffic::of(&error), Traffic::Flow(flow));
        }
    }
}

#[test]
fn only_the_fragments_of_segments_go_to_every_engine() {
    for (remote, local) in ENDS {
        let flow = flow(remote, local);
        for (protocol, route) in [(TCP, Route::All), (UDP, Route::Engine(0))] {
            let header = Header::new(flow.remote, flow.local, protocol);
            let link = ethernet::Header {
                destination: MAC,
                source: MAC,
                vlan: None,
                ether_type: header.ether_type(),
            };
            for piece in header.packets(&[9; 3000], 1280, 1) {
                let traffic = Traffic::of(&link.frame(&piece));
                assert_eq!(Steering::even(3).route(&traffic), route);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_frame_goes_to_an_engine_that_exists(
        family in 0..2usize, at in 12..54usize, byte: u8, len in 0..200usize, error: bool,
    ) {
        let mut frame = incoming(flow(ENDS[family].0, ENDS[family].1), None);
        if error {
            frame = frame::too_big(&frame, 1300).unwrap();
        }
        frame[at] = byte;
        frame.truncate(len);
        let route = Steering::even(3).route(&Traffic::of(&frame));
        prop_assert!(matches!(route, Route::All | Route::Engine(0..3)));
    }
}

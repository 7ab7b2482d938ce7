//! What holds for any input. Each case follows from the seed that its failure prints.

use enoline_protocol::wire::tcp::{Block, Flags, Header, Timestamps};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use crate::peer::*;
use crate::{driver, host};

#[test]
fn no_mix_of_packets_calls_and_time_panics_spins_or_leaks() {
    let mut total = [0; 2];
    for seed in 0..400 {
        let mut script = vec![0; 2000];
        StdRng::seed_from_u64(seed).fill_bytes(&mut script);
        let read = std::panic::catch_unwind(|| driver::run(&script));
        let read = read.unwrap_or_else(|_| panic!("seed {seed}"));
        total = [total[0] + read[0], total[1] + read[1]];
    }
    assert!(
        total.iter().all(|&bytes| bytes > 100_000),
        "the runs are too shallow: {total:?}"
    );
}

#[test]
fn reassembly_and_sack_agree_with_a_plain_model() {
    const LEN: usize = 400;
    for seed in 0..100 {
        let (mut p, mut random) = (Peer::established(), StdRng::seed_from_u64(seed));
        let (mut arrived, mut next) = ([false; LEN + 50], 1);
        while next < LEN {
            let start = random.random_range(next.saturating_sub(20).max(1)..LEN.min(next + 150));
            let end = start + random.random_range(1..30);
            arrived[start..end].fill(true);
            let ready = arrived[next..].iter().take_while(|&&here| here).count();
            next += ready;
            let ack = p
                .send(&format!(". {start}:{end} ack=1"))
                .wait(5)
                .take()
                .remove(0);
            assert!(ack.contains(&format!("ack={next} ")), "seed {seed}: {ack}");
            assert_eq!(p.try_read(LEN).unwrap_or(0), ready, "seed {seed}");

            let blocks = sack_blocks(&ack);
            let true_block =
                |&(from, to): &(usize, usize)| arrived[from..to].iter().all(|&here| here);
            let whole_run = |&(from, to): &(usize, usize)| !arrived[from - 1] && !arrived[to];
            let has_latest = |&(from, to): &(usize, usize)| from <= start && end <= to;
            assert!(blocks.iter().all(true_block), "seed {seed}: {ack}");
            assert!(blocks.iter().skip(1).all(whole_run), "seed {seed}: {ack}");
            assert!(
                start < next || blocks.iter().take(2).any(has_latest),
                "seed {seed}: {ack}"
            );
        }
    }
}

fn sack_blocks(text: &str) -> Vec<(usize, usize)> {
    let blocks = text.split_once("sack=").map_or("", |(_, blocks)| blocks);
    let ends = blocks.split(',').filter_map(|block| block.split_once(':'));
    ends.map(|(from, to)| (from.parse().unwrap(), to.parse().unwrap()))
        .collect()
}

#[test]
fn emitted_header_parses_to_itself() {
    let mut random = StdRng::seed_from_u64(0);
    for _ in 0..10_000 {
        let header = any_header(&mut random);
        let bytes = host::segment(&header, b"data");
        assert_eq!(Header::parse(&bytes), Ok((header, bytes.len() - 4)));
    }
}

#[test]
fn damaged_header_is_refused_or_ends_within_its_segment() {
    let (mut random, mut refused) = (StdRng::seed_from_u64(0), 0);
    for _ in 0..10_000 {
        let mut bytes = host::segment(&any_header(&mut random), b"data");
        let at = random.random_range(12..bytes.len());
        bytes[at] = random.random::<u8>() >> random.random_range(0..8);
        bytes.truncate(random.random_range(0..200));
        match Header::parse(&bytes) {
            Ok((_, len)) => assert!((20..=bytes.len()).contains(&len), "{bytes:x?}"),
            Err(_) => refused += 1,
        }
    }
    assert!((1000..9000).contains(&refused));
}

fn any_header(random: &mut StdRng) -> Header {
    let timestamps = Timestamps {
        value: random.random(),
        echo: random.random(),
    };
    let mut header = Header {
        source_port: random.random(),
        destination_port: random.random(),
        seq: random.random(),
        ack: random.random(),
        flags: Flags::from_bits_retain(random.random()),
        window: random.random(),
        timestamps: random.random_bool(0.5).then_some(timestamps),
        ..Header::default()
    };
    if header.has(Flags::SYN) {
        header.mss = random.random_bool(0.5).then(|| random.random());
        header.window_scale = random.random_bool(0.5).then(|| random.random());
        header.sack_permitted = random.random();
        let len = random.random_range(2..=21);
        header.eno = [69, len]
            .into_iter()
            .chain((2..len).map(|_| random.random()))
            .collect();
    } else {
        let count = random.random_range(0..=3);
        let blocks = (0..count).map(|_| Block {
            start: random.random(),
            end: random.random(),
        });
        header.sack = blocks.collect();
    }
    header
}

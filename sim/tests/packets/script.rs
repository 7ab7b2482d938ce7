//! Segments as text, such as `F. 1:101 ack=1 win=500 sack=201:301,401:501`.
//!
//! First come the flags: `S`, `F`, `R`, `U`, `E` (ECE), `W` (CWR) and `.` (ACK). Then come the
//! data's sequence numbers, or one number if there is no data. Each direction counts from its SYN,
//! which is 0. The other fields are `ack`, `win`, `mss`, `ws`, `sackok`, `sack`, `ts`, `ecr`, `eno`
//! (in hex, after its kind and length) and `ip` (the ECN bits).
//!
//! An expected segment must have the flags, numbers and fields that are written, with `-` for an
//! absent field. It may have any others, except `sack`.

use std::collections::BTreeMap;

use enoline_protocol::ip::Ecn;
use enoline_protocol::wire::tcp::{Block, Flags, Header, Timestamps};

const FLAGS: [(char, Flags); 7] = [
    ('S', Flags::SYN),
    ('F', Flags::FIN),
    ('R', Flags::RST),
    ('U', Flags::URG),
    ('E', Flags::ECE),
    ('W', Flags::CWR),
    ('.', Flags::ACK),
];

/// The initial sequence numbers of a segment's sender and of its receiver.
pub type Origins = (u32, u32);

/// Fills in `header` from `text`, and gives the data's length and the IP header's ECN bits.
pub fn parse(text: &str, (sender, receiver): Origins, header: &mut Header) -> (usize, Ecn) {
    let (flags, numbers, fields) = split(text);
    let set = FLAGS.iter().filter(|(letter, _)| flags.contains(*letter));
    header.flags = set.map(|&(_, flag)| flag).collect();
    let (start, end) = range(numbers, sender);
    header.seq = start;
    let mut ecn = Ecn::NotEct;
    for (name, value) in fields {
        let stamps = header
            .timestamps
            .unwrap_or(Timestamps { value: 0, echo: 0 });
        match name {
            "ack" => header.ack = receiver.wrapping_add(number(value)),
            "win" => header.window = value.parse().unwrap(),
            "mss" => header.mss = Some(value.parse().unwrap()),
            "ws" => header.window_scale = Some(value.parse().unwrap()),
            "sackok" => header.sack_permitted = true,
            "sack" => {
                let ranges = value.split(',').map(|block| range(block, receiver));
                header.sack = ranges.map(|(start, end)| Block { start, end }).collect();
            }
            "ts" => {
                header.timestamps = Some(Timestamps {
                    value: number(value),
                    ..stamps
                })
            }
            "ecr" => {
                header.timestamps = Some(Timestamps {
                    echo: number(value),
                    ..stamps
                })
            }
            "eno" => {
                let body = hex::decode(value).unwrap();
                header.eno = [69, body.len() as u8 + 2].into_iter().chain(body).collect();
            }
            "ip" => ecn = Ecn::from_bits(value.parse().unwrap()),
            _ => panic!("no field is called {name}"),
        }
    }
    (end.wrapping_sub(start) as usize, ecn)
}

/// The text of a segment with `len` data bytes.
pub fn describe(header: &Header, len: usize, ecn: Ecn, (sender, receiver): Origins) -> String {
    let set = FLAGS.iter().filter(|&&(_, flag)| header.has(flag));
    let flags: String = set.map(|(letter, _)| letter).collect();
    let start = header.seq.wrapping_sub(sender);
    let numbers = match len {
        0 => start.to_string(),
        _ => format!("{start}:{}", start + len as u32),
    };
    let theirs = |number: u32| number.wrapping_sub(receiver);
    let block = |block: &Block| format!("{}:{}", theirs(block.start), theirs(block.end));
    let blocks: Vec<_> = header.sack.iter().map(block).collect();
    let fields = [
        header
            .has(Flags::ACK)
            .then(|| format!("ack={}", theirs(header.ack))),
        Some(format!("win={} ip={}", header.window, ecn as u8)),
        header.mss.map(|mss| format!("mss={mss}")),
        header.window_scale.map(|shift| format!("ws={shift}")),
        header.sack_permitted.then(|| "sackok".into()),
        (!blocks.is_empty()).then(|| format!("sack={}", blocks.join(","))),
        header
            .timestamps
            .map(|ts| format!("ts={} ecr={}", ts.value, ts.echo)),
        header
            .eno
            .get(2..)
            .map(|body| format!("eno={}", hex::encode(body))),
    ];
    let fields: Vec<_> = fields.into_iter().flatten().collect();
    format!("{flags} {numbers} {}", fields.join(" "))
}

/// Whether the segment described by `actual` is what `expected` asks for.
pub fn matches(expected: &str, actual: &str) -> bool {
    let ((flags, numbers, mut wanted), actual) = (split(expected), split(actual));
    wanted.entry("sack").or_insert("-");
    let has = |(name, value): (&str, &str)| *actual.2.get(name).unwrap_or(&"-") == value;
    (flags, numbers) == (actual.0, actual.1) && wanted.into_iter().all(has)
}

fn split(text: &str) -> (&str, &str, BTreeMap<&str, &str>) {
    let mut words = text.split_whitespace();
    let (flags, numbers) = (words.next().unwrap(), words.next().unwrap());
    let fields = words.map(|word| word.split_once('=').unwrap_or((word, "")));
    (flags, numbers, fields.collect())
}

fn range(text: &str, origin: u32) -> (u32, u32) {
    let (start, end) = text.split_once(':').unwrap_or((text, text));
    (
        origin.wrapping_add(number(start)),
        origin.wrapping_add(number(end)),
    )
}

fn number(text: &str) -> u32 {
    text.parse::<i64>().unwrap() as u32
}

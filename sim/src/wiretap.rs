//! Checks what the hosts send against the rules that hold on any path.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use enoline_protocol::tcp::precedes;
use enoline_protocol::time::Instant;
use enoline_protocol::wire::tcp::{Flags, HEADER_LEN};

use crate::{HostId, Network, Segment};

/// Watches for a retransmission that differs from the original, a gap in what is sent, and a
/// segment beyond the peer's MSS, window or FIN. It keeps every byte, and does not follow
/// middleboxes that rewrite ports or sequence numbers.
#[derive(Clone, Default)]
pub struct Wiretap(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    /// By the sending host and the two ports.
    streams: BTreeMap<(HostId, u16, u16), Stream>,
    fault: Option<String>,
}

/// What one end has sent.
struct Stream {
    first: u32,
    bytes: Vec<u8>,
    finished: bool,
    mss: Option<u16>,
    scale: Option<u8>,
    /// The furthest right edge that it has offered.
    edge: Option<u32>,
    syn_window: u16,
}

impl Wiretap {
    /// Begins to watch `network`.
    pub fn attach(network: &mut Network) -> Self {
        let tap = Self::default();
        let state = Rc::clone(&tap.0);
        network.observe(move |now, segment| {
            let state = &mut *state.borrow_mut();
            if let Err(rule) = state.check(segment) {
                let time = (now - Instant::ZERO).as_secs_f64();
                (state.fault).get_or_insert_with(|| format!("{rule} at {time:.6}: {segment}"));
            }
        });
        tap
    }

    /// The first rule that was broken.
    pub fn verdict(&self) -> Result<(), String> {
        self.0.borrow().fault.clone().map_or(Ok(()), Err)
    }
}

impl State {
    fn check(&mut self, segment: &Segment) -> Result<(), &'static str> {
        let header = &segment.header;
        let ours = (segment.from, header.source_port, header.destination_port);
        let theirs = (segment.to, header.destination_port, header.source_port);
        if header.has(Flags::SYN) {
            let known = self.streams.get(&ours);
            if known.is_none_or(|stream| stream.first != header.seq.wrapping_add(1)) {
                self.streams.insert(ours, Stream::new(segment));
            }
            return Ok(());
        }
        let peer = self
            .streams
            .get(&theirs)
            .filter(|_| !header.has(Flags::RST));
        let peer = peer.map(|peer| (peer.mss, peer.scale, peer.edge, peer.syn_window));
        let (Some(stream), Some((mss, scale, edge, syn_window))) =
            (self.streams.get_mut(&ours), peer)
        else {
            return Ok(());
        };
        let window = u32::from(header.window) << scale.and(stream.scale).unwrap_or(0);
        stream.edge = Some(later(header.ack.wrapping_add(window), stream.edge));

        let len = segment.data.len();
        let edge = later(stream.first.wrapping_add(syn_window.into()), edge);
        if mss.is_some_and(|mss| len + header.encoded_len() - HEADER_LEN > mss.into()) {
            Err("a segment exceeds the peer's MSS")
        } else if len > 0 && precedes(edge, header.seq.wrapping_add(len as u32)) {
            Err("data lies beyond the peer's window")
        } else if header.sequence_len(len) > 0 {
            stream.record(segment)
        } else {
            Ok(())
        }
    }
}

impl Stream {
    fn new(syn: &Segment) -> Self {
        Self {
            first: syn.header.seq.wrapping_add(1),
            bytes: Vec::new(),
            finished: false,
            mss: syn.header.mss,
            scale: syn.header.window_scale,
            edge: None,
            syn_window: syn.header.window,
        }
    }

    fn record(&mut self, segment: &Segment) -> Result<(), &'static str> {
        let offset = segment.header.seq.wrapping_sub(self.first) as usize;
        let earlier = self.bytes.get(offset..).ok_or("the sender left a gap")?;
        let (repeated, new) = segment.data.split_at(earlier.len().min(segment.data.len()));
        let fin = segment.header.has(Flags::FIN);
        if !earlier.starts_with(repeated) {
            return Err("a retransmission differs from the original");
        }
        if (self.finished && !new.is_empty()) || (fin && earlier.len() > repeated.len()) {
            return Err("data lies beyond the FIN");
        }
        self.bytes.extend_from_slice(new);
        self.finished |= fin;
        Ok(())
    }
}

fn later(seq: u32, other: Option<u32>) -> u32 {
    other.filter(|&other| precedes(seq, other)).unwrap_or(seq)
}

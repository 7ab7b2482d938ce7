//! What one direction between two hosts does to frames.

use enoline_protocol::ip::Ecn;
use enoline_protocol::time::{Instant, Span};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::Segment;

pub(crate) const ETHERNET_LEN: usize = 14;
/// Bits are flipped only from here on, where a checksum covers them in both families.
const CHECKED_FROM: usize = ETHERNET_LEN + 8;

/// One direction between two hosts. The default is a perfect wire of 10 µs.
///
/// Probabilities are for each TCP frame. Other frames, such as ARP, suffer only the delay.
#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    /// The one-way delay.
    pub delay: Span,
    /// The most that is added to the delay at random. It keeps frames in order.
    pub jitter: Span,
    /// The chance of a loss. 1 is an outage.
    pub loss: f64,
    /// The most frames that one loss takes in a row.
    pub loss_burst: u32,
    /// The chance that a frame is held back while later ones pass.
    pub reordering: f64,
    /// The longest that a held frame, or a duplicate, is late.
    pub lateness: Span,
    /// The chance that a frame arrives twice.
    pub duplication: f64,
    /// The chance that one bit is flipped.
    pub corruption: f64,
    /// The chance that a segment is cut in two.
    pub splitting: f64,
    /// Frames arrive in batches this far apart, as with interrupt moderation.
    pub batching: Span,
    /// Whether consecutive segments of one batch are merged.
    pub merging: bool,
    /// The longest IP packet that passes.
    pub mtu: u16,
    /// Whether a longer one draws an ICMP error. If not, the path is a black hole.
    pub reports_too_big: bool,
    /// The slowest link.
    pub bottleneck: Option<Bottleneck>,
}

impl Default for Path {
    fn default() -> Self {
        Self::with_delay(Span::from_micros(10))
    }
}

impl Path {
    /// A perfect path with this one-way delay.
    pub fn with_delay(delay: Span) -> Self {
        Self {
            delay,
            jitter: Span::ZERO,
            loss: 0.0,
            loss_burst: 1,
            reordering: 0.0,
            lateness: Span::ZERO,
            duplication: 0.0,
            corruption: 0.0,
            splitting: 0.0,
            batching: Span::ZERO,
            merging: false,
            mtu: u16::MAX,
            reports_too_big: true,
            bottleneck: None,
        }
    }
}

/// A link with a drop-tail queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bottleneck {
    /// Its rate, counting whole Ethernet frames.
    pub bits_per_second: u64,
    /// The longest wait in its queue. A frame that would wait longer is dropped.
    pub queue: Span,
    /// The wait above which ECN-capable frames are marked.
    pub mark_above: Option<Span>,
}

impl Bottleneck {
    /// A link that marks nothing.
    pub fn new(megabits_per_second: u64, queue: Span) -> Self {
        Self {
            bits_per_second: megabits_per_second * 1_000_000,
            queue,
            mark_above: None,
        }
    }
}

/// What a path has done to TCP frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PathCounters {
    /// Frames offered.
    pub frames: u64,
    /// Frames lost at random.
    pub lost: u64,
    /// Frames that found the queue full.
    pub overflowed: u64,
    /// Frames longer than the MTU.
    pub too_big: u64,
    /// Frames marked for congestion.
    pub marked: u64,
}

/// A path in use.
#[derive(Default)]
pub(crate) struct Channel {
    pub path: Path,
    pub counters: PathCounters,
    burst_left: u32,
    /// When the bottleneck's queue will be empty.
    idle_at: Instant,
    last_arrival: Instant,
}

impl Channel {
    /// Gives `arrive` each frame that comes of `frame`, with its time.
    pub fn carry(
        &mut self,
        now: Instant,
        mut frame: Vec<u8>,
        random: &mut StdRng,
        mut arrive: impl FnMut(Instant, Vec<u8>),
    ) {
        self.counters.frames += 1;
        if self.loses(random) {
            self.counters.lost += 1;
            return;
        }
        let Some(sent_at) = self.queue(now, &mut frame) else {
            self.counters.overflowed += 1;
            return;
        };
        if happens(random, self.path.splitting)
            && let Some(mut head) = Segment::parse(&frame).filter(|s| s.data.len() > 1)
        {
            frame = head
                .split_off(random.random_range(1..head.data.len()))
                .emit();
            self.propagate(sent_at, head.emit(), random, &mut arrive);
        }
        self.propagate(sent_at, frame, random, &mut arrive);
    }

    fn loses(&mut self, random: &mut StdRng) -> bool {
        if self.burst_left == 0 && happens(random, self.path.loss) {
            self.burst_left = random.random_range(1..=self.path.loss_burst);
        }
        let lost = self.burst_left > 0 && self.path.loss > 0.0;
        self.burst_left = self.burst_left.saturating_sub(1);
        lost
    }

    /// When the frame leaves the bottleneck, if it finds room.
    fn queue(&mut self, now: Instant, frame: &mut Vec<u8>) -> Option<Instant> {
        let Some(link) = self.path.bottleneck else {
            return Some(now);
        };
        let wait = self.idle_at - now;
        if wait > link.queue {
            return None;
        }
        if link.mark_above.is_some_and(|limit| wait > limit)
            && let Some(mut segment) = Segment::parse(frame).filter(|s| s.ecn != Ecn::NotEct)
        {
            segment.ecn = Ecn::Ce;
            *frame = segment.emit();
            self.counters.marked += 1;
        }
        let nanos = frame.len() as u64 * 8_000_000_000 / link.bits_per_second;
        self.idle_at = now + wait + Span::from_nanos(nanos);
        Some(self.idle_at)
    }

    fn propagate(
        &mut self,
        sent_at: Instant,
        mut frame: Vec<u8>,
        random: &mut StdRng,
        arrive: &mut impl FnMut(Instant, Vec<u8>),
    ) {
        let path = &self.path;
        let batch = path.batching.as_nanos().max(1);
        let batched = |at: Instant| Instant::from_nanos(at.as_nanos().next_multiple_of(batch));
        let mut at = (sent_at + path.delay + up_to(random, path.jitter)).max(self.last_arrival);
        self.last_arrival = at;
        if happens(random, path.duplication) {
            arrive(batched(at + up_to(random, path.lateness)), frame.clone());
        }
        if happens(random, path.reordering) {
            at += up_to(random, path.lateness);
        }
        if happens(random, path.corruption) {
            let index = random.random_range(CHECKED_FROM..frame.len());
            frame[index] ^= 1 << random.random_range(0..8);
        }
        arrive(batched(at), frame);
    }
}

fn happens(random: &mut StdRng, chance: f64) -> bool {
    chance > 0.0 && random.random_bool(chance)
}

/// A random time from zero to `most`.
pub(crate) fn up_to(random: &mut StdRng, most: Span) -> Span {
    match most {
        Span::ZERO => most,
        _ => Span::from_nanos(random.random_range(0..=most.as_nanos())),
    }
}

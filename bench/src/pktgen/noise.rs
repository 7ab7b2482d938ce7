//! Hostile load beside a benchmark's real clients, on their own point-to-point link.
//!
//! A flood is SYNs that are never followed up. A storm follows each one up with the same Init1, so
//! every handshake costs the server a key agreement, and costs us no cryptography and no state.
//! Init2 does not wait for the agreement and a reset could cancel it, so our answer to Init2 is a
//! forged frame, which the server can refuse only once it has the keys.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use enoline_crypto::{Group, KeyPair};
use enoline_dataplane::Engine;
use enoline_dataplane::dpdk::{BURST, Burst, Queue};
use enoline_protocol::eno::Tep;
use enoline_protocol::ip::IpNet;
use enoline_protocol::link::{Buffer, Link};
use enoline_protocol::wire::ethernet::Mac;
use enoline_protocol::wire::frame::TcpFrame;
use enoline_protocol::wire::packet::TCP;
use enoline_protocol::wire::tcp::{self, Flags, Timestamps};
use serde::Serialize;

use super::layout::{Layout, field};
use super::wire::send_copy;
use super::{Kind, Shape, Synthetic};

/// Where the noise claims to come from, in RFC 2544's range. The server needs a route back.
pub const NOISE_SOURCES: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(198, 19, 128, 0)), 17);

/// The most SYNs in one turn, so that catching up does not shut the real clients out.
const MAX_PER_TURN: u64 = 4 * BURST as u64;

/// A tcpcrypt frame with no data and a wrong tag.
const FORGED_FRAME: [u8; 20] = {
    let mut frame = [0; 20];
    frame[2] = 17;
    frame
};

/// A kind of noise, and its SYNs a second.
#[derive(Clone, Copy, Debug)]
pub enum Noise {
    /// SYNs that offer every TEP.
    Flood(f64),
    /// Fresh handshakes on one TEP.
    Storm(f64, Tep),
}

/// What the noise achieved.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct NoiseReport {
    /// SYNs sent.
    pub syns_per_second: f64,
    /// SYN-ACKs that the server sent for them.
    pub syn_acks_per_second: f64,
    /// Key agreements that the server completed for them.
    pub handshakes_per_second: Option<f64>,
    /// How long it lasted, the warm-up included.
    pub noise_seconds: f64,
}

/// Takes an engine's turns for it, and makes the noise in between.
pub struct NoiseMaker {
    syns: Synthetic,
    rate: f64,
    /// A storm's.
    init1: Option<Vec<u8>>,
    /// The server's, from the first frame that it sent.
    peer: Option<Mac>,
    started: Option<Instant>,
    seconds: f64,
    sent: u64,
    syn_acks: u64,
}

impl NoiseMaker {
    /// Noise for the IPv4 server at `target`.
    pub fn new(noise: Noise, target: SocketAddr) -> Self {
        let (rate, teps, group) = match noise {
            Noise::Flood(rate) => (rate, Tep::ALL.into(), None),
            Noise::Storm(rate, tep) => (rate, vec![tep], tep.group()),
        };
        let shape = Shape {
            kind: Kind::Syn(teps),
            target,
            sources: NOISE_SOURCES,
            flows: None,
            vlan: None,
        };
        Self {
            syns: Synthetic::new(&shape).expect("SYNs need no size and no count of flows"),
            rate,
            init1: group.map(init1),
            peer: None,
            started: None,
            seconds: 0.0,
            sent: 0,
            syn_acks: 0,
        }
    }

    /// Takes one of the engine's turns.
    pub fn turn(&mut self, engine: &mut Engine) {
        engine.poll_sifting(|queue, frames| {
            self.sift(queue, frames);
            if self.peer.is_some() {
                self.send(queue);
            }
        });
    }

    /// The rates from the first SYN to the last turn.
    pub fn report(&self) -> NoiseReport {
        let rate = |count: u64| count as f64 / self.seconds.max(1e-9);
        NoiseReport {
            syns_per_second: rate(self.sent),
            syn_acks_per_second: rate(self.syn_acks),
            noise_seconds: self.seconds,
            handshakes_per_second: None,
        }
    }

    /// Keeps the frames for the noise's sources from the engine.
    fn sift(&mut self, queue: &mut Queue, frames: &mut Burst) {
        if self.peer.is_none() {
            self.peer = frames.first().and_then(|frame| field(frame.bytes(), 6));
            self.syns
                .set_macs(queue.port().mac(), self.peer.unwrap_or_default());
        }
        frames.retain(|frame| {
            let (frame, layout) = (frame.bytes(), Layout::of(frame.bytes()));
            let ours = |layout: &Layout| {
                layout.protocol == TCP && NOISE_SOURCES.contains(&layout.ends(frame)[1])
            };
            let layout = layout.filter(ours);
            layout
                .inspect(|layout| self.answer(queue, frame, layout))
                .is_none()
        });
    }

    fn send(&mut self, queue: &mut Queue) {
        let now = self.started.get_or_insert_with(Instant::now).elapsed();
        self.seconds = now.as_secs_f64();
        let due = ((self.seconds * self.rate) as u64).saturating_sub(self.sent);
        for _ in 0..due.min(MAX_PER_TURN) {
            // The rest of the room is for the real clients' data.
            let Some(mut frame) = queue.allocate().filter(|_| queue.backlog() < BURST) else {
                return;
            };
            let len = self.syns.next_len();
            self.syns.fill(frame.append(len), now.as_nanos() as u64);
            queue.transmit(frame.freeze());
            self.sent += 1;
        }
    }

    fn answer(&mut self, queue: &mut Queue, frame: &[u8], layout: &Layout) {
        let segment = &frame[layout.payload.clone()];
        let flags = Flags::from_bits_retain(segment.get(13).copied().unwrap_or(0));
        self.syn_acks += u64::from(flags.contains(Flags::SYN));
        let Some(init1) = &self.init1 else { return };
        let Ok((theirs, header_len)) = tcp::Header::parse(segment) else {
            return;
        };
        let mut ours = tcp::Header {
            source_port: theirs.destination_port,
            destination_port: theirs.source_port,
            seq: theirs.ack,
            ack: theirs.seq.wrapping_add(1),
            flags: Flags::ACK | Flags::PSH,
            window: u16::MAX,
            timestamps: theirs.timestamps.map(|stamps| Timestamps {
                value: 2,
                echo: stamps.value,
            }),
            ..tcp::Header::default()
        };
        let payload = if theirs.has(Flags::SYN) {
            ours.eno.extend(tcp::EMPTY_ENO);
            &init1[..]
        } else if segment.len() > header_len {
            ours.ack = theirs.seq.wrapping_add((segment.len() - header_len) as u32);
            &FORGED_FRAME
        } else {
            return;
        };
        let mut reply = vec![0; ours.encoded_len()];
        ours.emit(&mut reply);
        reply.extend(payload);
        let [server, source] = layout.ends(frame);
        let (from, to) = (
            (queue.port().mac(), source.into()),
            (self.peer.unwrap_or_default(), server.into()),
        );
        send_copy(queue, &TcpFrame::new(from, to, &reply).emit());
    }
}

/// RFC 8548 §4.1: an Init1 that offers AES-128-GCM, with a real public key.
fn init1(group: Group) -> Vec<u8> {
    const MAGIC: [u8; 4] = [0x15, 0x10, 0x1a, 0x0e];
    let key = KeyPair::generate(group);
    let mut body = [&[1, 0, 1][..], &[0; 32]].concat();
    if matches!(group, Group::P256 | Group::P521) {
        body.extend((key.public().len() as u16).to_be_bytes());
    }
    body.extend(key.public());
    [&MAGIC[..], &(8 + body.len() as u32).to_be_bytes(), &body].concat()
}

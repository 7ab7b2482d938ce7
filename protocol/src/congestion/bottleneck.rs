//! A model for tests: one paced sender behind a bottleneck with a deep queue.

use std::collections::VecDeque;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Ack, Algorithm, Controller, Stamp};
use crate::time::{Instant, Span};

pub const MSS: u32 = 1_250;

pub struct Bottleneck {
    pub control: Controller,
    pub now: Instant,
    pub megabits: u64,
    pub delay: Span,
    pub loss: f64,
    /// ACKs are held until the next multiple of this.
    pub ack_period: Span,
    /// The time between the application's segments; zero if it always has more.
    pub write_period: Span,
    pub srtt: Span,
    flight: VecDeque<Segment>,
    sent: u64,
    recovery_end: Option<u64>,
    /// For each loss, the offset of its original and the offset at which its repair arrives.
    holes: VecDeque<(u64, u64)>,
    next_send: Instant,
    link_free: Instant,
    rng: StdRng,
}

struct Segment {
    stamp: Stamp,
    sent_at: Instant,
    acked_at: Instant,
}

impl Bottleneck {
    pub fn new(algorithm: Algorithm, megabits: u64, delay: Span) -> Self {
        Self {
            control: Controller::new(algorithm, MSS, Instant::ZERO, 1),
            now: Instant::ZERO,
            megabits,
            delay,
            loss: 0.0,
            ack_period: Span::from_nanos(1),
            write_period: Span::ZERO,
            srtt: delay,
            flight: VecDeque::new(),
            sent: 0,
            recovery_end: None,
            holes: VecDeque::new(),
            next_send: Instant::ZERO,
            link_free: Instant::ZERO,
            rng: StdRng::seed_from_u64(1),
        }
    }

    /// Returns the share of the link's capacity that was delivered.
    pub fn run(&mut self, span: Span) -> f64 {
        let end = self.now + span;
        let mut delivered = 0;
        loop {
            let ack_at = self.flight.front().map_or(Instant::NEVER, |s| s.acked_at);
            let open = self.in_flight() + MSS <= self.control.window();
            let send_at = if open { self.next_send } else { Instant::NEVER };
            self.now = ack_at.min(send_at).clamp(self.now, end);
            if self.now == end {
                return (self.segment_time() * delivered).as_secs_f64() / span.as_secs_f64();
            } else if ack_at <= self.now {
                delivered += u64::from(self.acknowledge() / MSS);
            } else {
                self.send();
            }
        }
    }

    fn segment_time(&self) -> Span {
        Span::from_micros(u64::from(MSS) * 8) / self.megabits
    }

    fn in_flight(&self) -> u32 {
        self.flight.len() as u32 * MSS
    }

    fn send(&mut self) {
        if self.write_period > Span::ZERO {
            self.control.on_app_limited(self.in_flight());
        }
        let stamp = self.control.on_send(self.now, self.in_flight());
        self.link_free = self.link_free.max(self.now) + self.segment_time();
        let arrival = (self.link_free + self.delay).as_nanos();
        self.flight.push_back(Segment {
            stamp,
            sent_at: self.now,
            acked_at: Instant::from_nanos(arrival.next_multiple_of(self.ack_period.as_nanos())),
        });
        self.sent += u64::from(MSS);
        let gap = Span::from_secs(MSS.into()) / self.control.pacing_rate(self.srtt);
        self.next_send = self.now + gap.max(self.write_period);
    }

    /// A loss is noticed when its ACK would have come, and the next segment sent repairs it.
    fn acknowledge(&mut self) -> u32 {
        let now = self.now;
        let mut ack = Ack::default();
        while let Some(segment) = self.flight.pop_front_if(|s| s.acked_at <= now) {
            if self.rng.random_bool(self.loss) {
                ack.lost += MSS;
                let offset = self.sent - u64::from(self.in_flight() + MSS);
                self.holes.push_back((offset, self.sent + u64::from(MSS)));
                continue;
            }
            self.control
                .on_delivered(now, &segment.stamp, segment.sent_at, MSS);
            ack.delivered += MSS;
            ack.rtt = Some(now - segment.sent_at);
        }
        self.srtt = (self.srtt * 7 + ack.rtt.unwrap_or(self.srtt)) / 8;
        let acked_to = self.acked_to();
        if self.recovery_end.take_if(|end| acked_to >= *end).is_some() {
            self.control.on_recovered();
        }
        if !self.holes.is_empty() && self.recovery_end.is_none() {
            self.recovery_end = Some(self.sent);
            self.control.on_congestion(now, self.in_flight());
        }
        self.control.on_ack(&Ack {
            now,
            in_flight: self.in_flight(),
            srtt: self.srtt,
            acked_to,
            sent_to: self.sent,
            window_limited: self.write_period == Span::ZERO,
            reducing: self.recovery_end.is_some(),
            ..ack
        });
        ack.delivered
    }

    fn acked_to(&mut self) -> u64 {
        let arrived = self.sent - u64::from(self.in_flight());
        self.holes.retain(|&(_, repaired)| repaired > arrived);
        self.holes.front().map_or(arrived, |&(offset, _)| offset)
    }
}

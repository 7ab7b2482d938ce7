//! BBR version 1 (draft-cardwell-iccrg-bbr-congestion-control-00), with Linux's allowance for
//! bunched ACKs. It does not model traffic policers.

use super::Ack;
use super::delivery::Delivery;
use super::window::Window;
use crate::time::{Instant, Span};

mod path;
#[cfg(test)]
mod tests;

use path::Path;

/// 2/ln 2: the least gain that doubles the rate each round.
const STARTUP_GAIN: f64 = 2.0 / std::f64::consts::LN_2;
const WINDOW_GAIN: f64 = 2.0;
/// Probe for more bandwidth, drain the queue that this made, then cruise.
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
/// Pacing just under the estimate lets a standing queue drain.
const PACING_MARGIN: f64 = 0.99;
/// The pipe is full after this many rounds in which the bandwidth grew by less than a quarter.
const FLAT_ROUNDS: u8 = 3;
const MIN_SEGMENTS: u32 = 4;
/// The most segments that a host handles, and acknowledges, as one batch.
const BATCH_SEGMENTS: u32 = 64;
const PROBE_RTT_TIME: Span = Span::from_millis(200);
/// The queue that ProbeRTT may leave, so that it does not stall a fast link that works in batches.
const PROBE_RTT_QUEUE: Span = Span::from_micros(50);

#[derive(Clone, Debug)]
pub(super) struct Bbr {
    pub delivery: Delivery,
    path: Path,
    mode: Mode,
    recovery: Recovery,
    /// Bytes a second; zero until a round trip is measured.
    rate: f64,
    pipe_full: bool,
    /// The bandwidth at its last rise of a quarter, and the rounds since.
    milestone: f64,
    flat_rounds: u8,
    /// The window to return to after recovery or ProbeRTT.
    saved_window: u32,
    after_idle: bool,
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Startup,
    Drain,
    ProbeBandwidth {
        step: usize,
        since: Instant,
    },
    /// Waiting for the flight to fall to the ProbeRTT window.
    EnterProbeRtt,
    ProbeRtt {
        until: Instant,
        round_done: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Recovery {
    None,
    /// The next ACK sets the window from the flight.
    Starting,
    /// The first round: one segment leaves for each one delivered.
    Conserving,
    Growing,
    /// Over, unless the ACK that ended it also shows a new loss.
    Ending,
}

impl Bbr {
    pub fn new(now: Instant, seed: u64) -> Self {
        let mut path = Path::default();
        path.restart_burst(now);
        Self {
            delivery: Delivery::default(),
            path,
            mode: Mode::Startup,
            recovery: Recovery::None,
            rate: 0.0,
            pipe_full: false,
            milestone: 0.0,
            flat_rounds: 0,
            saved_window: 0,
            after_idle: false,
            seed,
        }
    }

    #[inline]
    pub fn pacing_rate(&self, window: &Window, srtt: Span) -> u64 {
        if self.rate > 0.0 {
            self.rate as u64
        } else {
            initial_rate(window, srtt) as u64
        }
    }

    pub fn on_ack(&mut self, window: &mut Window, ack: &Ack) {
        let mut new_round = false;
        if let Some(sample) = self.delivery.take_sample() {
            new_round = self.path.on_sample(&sample, self.delivery.delivered());
            self.path.measure_burst(ack, window.size());
            if new_round && !sample.app_limited {
                self.check_pipe_full();
            }
        }
        if new_round && self.recovery == Recovery::Conserving {
            self.recovery = Recovery::Growing;
        }
        if self.path.measure_rtt(ack) && !self.after_idle && !self.probing_rtt() {
            self.save_window(window);
            self.mode = Mode::EnterProbeRtt;
        }
        self.after_idle &= ack.delivered == 0;
        self.advance_mode(window, ack, new_round);
        self.update_rate(window);
        self.update_window(window, ack);
    }

    fn check_pipe_full(&mut self) {
        if self.path.bandwidth() >= self.milestone * 1.25 {
            self.milestone = self.path.bandwidth();
            self.flat_rounds = 0;
        } else if !self.pipe_full {
            self.flat_rounds += 1;
            self.pipe_full = self.flat_rounds >= FLAT_ROUNDS;
        }
    }

    fn advance_mode(&mut self, window: &mut Window, ack: &Ack, new_round: bool) {
        if self.probing_rtt() {
            self.delivery.on_app_limited(ack.in_flight);
        }
        if self.mode == Mode::Startup && self.pipe_full {
            self.mode = Mode::Drain;
        }
        match self.mode {
            Mode::Drain if ack.in_flight <= self.flight_for(window, 1.0) => {
                self.start_cycle(ack.now);
            }
            Mode::ProbeBandwidth { step, since } if self.step_done(window, ack, since) => {
                self.mode = Mode::ProbeBandwidth {
                    step: (step + 1) % CYCLE.len(),
                    since: ack.now,
                };
            }
            Mode::EnterProbeRtt if ack.in_flight <= self.probe_rtt_window(window) => {
                self.path.restart_round(self.delivery.delivered());
                self.mode = Mode::ProbeRtt {
                    until: ack.now + PROBE_RTT_TIME,
                    round_done: false,
                };
            }
            Mode::ProbeRtt { until, round_done } => {
                let round_done = round_done || new_round;
                self.mode = Mode::ProbeRtt { until, round_done };
                if round_done && ack.now > until {
                    self.end_probe_rtt(window, ack.now);
                }
            }
            _ => {}
        }
    }

    /// Starts at a random step other than the draining one, so that flows do not probe together.
    fn start_cycle(&mut self, now: Instant) {
        self.seed = self
            .seed
            .wrapping_add(1)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let skipped = (self.seed >> 32) as usize % (CYCLE.len() - 1);
        self.mode = Mode::ProbeBandwidth {
            step: (2 + skipped) % CYCLE.len(),
            since: now,
        };
    }

    fn step_done(&self, window: &Window, ack: &Ack, since: Instant) -> bool {
        let lasted_a_round = Some(ack.now - since) > self.path.min_rtt();
        let flight = ack.in_flight.saturating_add(ack.delivered);
        let gain = self.pacing_gain();
        if gain > 1.0 {
            lasted_a_round && (ack.lost > 0 || flight >= self.flight_for(window, gain))
        } else if gain < 1.0 {
            lasted_a_round || flight <= self.flight_for(window, 1.0)
        } else {
            lasted_a_round
        }
    }

    fn end_probe_rtt(&mut self, window: &mut Window, now: Instant) {
        self.path.renew_min_rtt(now);
        window.raise_to(self.saved_window);
        if self.pipe_full {
            self.start_cycle(now);
        } else {
            self.mode = Mode::Startup;
        }
    }

    fn update_rate(&mut self, window: &Window) {
        let Some(rtt) = self.path.min_rtt() else {
            return;
        };
        if self.rate == 0.0 {
            self.rate = initial_rate(window, rtt);
        }
        let rate = self.pacing_gain() * self.path.bandwidth() * PACING_MARGIN;
        if self.pipe_full || rate > self.rate {
            self.rate = rate;
        }
    }

    fn update_window(&mut self, window: &mut Window, ack: &Ack) {
        let conserved = ack.in_flight.saturating_add(ack.delivered);
        window.set(window.size().saturating_sub(ack.lost));
        match self.recovery {
            Recovery::Starting => {
                self.recovery = Recovery::Conserving;
                self.path.restart_round(self.delivery.delivered());
                window.set(conserved);
            }
            Recovery::Conserving => window.raise_to(conserved),
            Recovery::None | Recovery::Growing => self.approach_target(window, ack.delivered),
            Recovery::Ending => {
                self.recovery = Recovery::None;
                self.approach_target(window, ack.delivered);
            }
        }
        if self.probing_rtt() {
            window.set(window.size().min(self.probe_rtt_window(window)));
        }
    }

    fn approach_target(&self, window: &mut Window, delivered: u32) {
        let gain = match self.mode {
            Mode::Startup | Mode::Drain => STARTUP_GAIN,
            _ => WINDOW_GAIN,
        };
        let target = self.flight_for(window, gain);
        if self.pipe_full {
            let target = target.saturating_add(self.path.ack_allowance());
            window.set(window.size().saturating_add(delivered).min(target));
        } else if window.size() < target || self.delivery.delivered() < window.initial().into() {
            window.grow(delivered);
        }
        window.raise_to(MIN_SEGMENTS * window.mss());
    }

    /// Recoveries that run together conserve packets only once, as in Linux. Otherwise steady
    /// random loss would never let the flight grow.
    pub fn on_congestion(&mut self, window: &Window) {
        self.save_window(window);
        self.recovery = match self.recovery {
            Recovery::None => Recovery::Starting,
            Recovery::Ending => Recovery::Growing,
            under_way => under_way,
        };
    }

    pub fn on_timeout(&mut self, window: &mut Window) {
        self.save_window(window);
        self.recovery = Recovery::Growing;
        self.milestone = 0.0;
        window.set(window.mss());
    }

    pub fn on_recovered(&mut self, window: &mut Window) {
        if self.recovery == Recovery::None {
            return;
        }
        if !self.probing_rtt() {
            window.raise_to(self.saved_window);
        }
        self.recovery = Recovery::Ending;
    }

    /// Rounds slowed by a needless recovery say nothing about whether the pipe is full.
    pub fn undo(&mut self, window: &mut Window) {
        self.milestone = 0.0;
        self.on_recovered(window);
    }

    /// Idling has emptied the queue, so sending resumes at the estimate and needs no ProbeRTT.
    pub fn on_idle(&mut self, window: &mut Window, now: Instant) {
        self.after_idle = true;
        self.path.restart_burst(now);
        match self.mode {
            Mode::ProbeBandwidth { .. } => self.rate = self.path.bandwidth() * PACING_MARGIN,
            Mode::ProbeRtt { until, .. } if now > until => self.end_probe_rtt(window, now),
            _ => {}
        }
    }

    fn save_window(&mut self, window: &Window) {
        self.saved_window = if self.recovery == Recovery::None && !self.probing_rtt() {
            window.size()
        } else {
            self.saved_window.max(window.size())
        };
    }

    fn probing_rtt(&self) -> bool {
        matches!(self.mode, Mode::EnterProbeRtt | Mode::ProbeRtt { .. })
    }

    fn pacing_gain(&self) -> f64 {
        match self.mode {
            Mode::Startup => STARTUP_GAIN,
            Mode::Drain => 1.0 / STARTUP_GAIN,
            Mode::ProbeBandwidth { step, .. } => CYCLE[step],
            Mode::EnterProbeRtt | Mode::ProbeRtt { .. } => 1.0,
        }
    }

    /// The flight that sustains `gain` times the bandwidth. Beside what the path holds, one batch
    /// is being sent, one received and one acknowledged; on a short path they are nearly all of it.
    fn flight_for(&self, window: &Window, gain: f64) -> u32 {
        let Some(rtt) = self.path.min_rtt() else {
            return window.initial();
        };
        let mss = window.mss();
        let batch = ((self.rate * 1e-3) as u32).clamp(2 * mss, BATCH_SEGMENTS * mss);
        // On a small path a quarter more would be less than a segment.
        let probe = if self.pacing_gain() == CYCLE[0] { 2 } else { 0 };
        let in_path = (gain * f64::from(self.path.bytes_in(rtt))) as u32;
        in_path.saturating_add(3 * batch + probe * mss)
    }

    fn probe_rtt_window(&self, window: &Window) -> u32 {
        let queue = self.path.bytes_in(PROBE_RTT_QUEUE);
        queue.clamp(MIN_SEGMENTS * window.mss(), BATCH_SEGMENTS * window.mss())
    }
}

fn initial_rate(window: &Window, rtt: Span) -> f64 {
    STARTUP_GAIN * f64::from(window.initial()) / rtt.max(Span::from_nanos(1)).as_secs_f64()
}

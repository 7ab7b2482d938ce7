//! A run's result, for people and as JSON.

use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::{Totals, WIRE_OVERHEAD};

/// What a run measured. A figure that does not apply is `None`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// How long sending took or, at the far end, the time from the first frame to the last.
    pub seconds: f64,
    /// Frames that the driver accepted.
    pub sent_packets: u64,
    /// Their bytes, with the frame check sequences.
    pub sent_bytes: u64,
    /// Those frames, each second.
    pub sent_per_second: f64,
    /// Those bytes, as a rate.
    pub sent_gbit_per_second: f64,
    /// The same with each frame's preamble and gap, to set against a link's speed.
    pub wire_gbit_per_second: f64,
    /// Frames that came back or, at the far end, that arrived. ARP and its like are left out.
    pub received_packets: u64,
    /// Their bytes, with the frame check sequences.
    pub received_bytes: u64,
    /// Those frames, each second.
    pub received_per_second: f64,
    /// Those bytes, as a rate.
    pub received_gbit_per_second: f64,
    /// Frames that reached a sender and were not its own.
    pub other_packets: u64,
    /// Frames sent that did not come back.
    pub lost_packets: Option<u64>,
    /// The same, as a fraction.
    pub loss: Option<f64>,
    /// The median round trip.
    pub p50_us: Option<f64>,
    /// The 99th percentile.
    pub p99_us: Option<f64>,
    /// The 99.9th percentile.
    pub p999_us: Option<f64>,
    /// The longest.
    pub max_us: Option<f64>,
    /// Whether sending ended early because the link went down.
    pub link_lost: bool,
}

impl Report {
    pub(super) fn new(sent: Totals, received: Totals, nanoseconds: u64) -> Self {
        let seconds = nanoseconds as f64 / 1e9;
        let rate = |count: u64| {
            if seconds > 0.0 {
                count as f64 / seconds
            } else {
                0.0
            }
        };
        Self {
            seconds,
            sent_packets: sent.frames,
            sent_bytes: sent.bytes,
            sent_per_second: rate(sent.frames),
            sent_gbit_per_second: rate(sent.bytes) * 8e-9,
            wire_gbit_per_second: rate(sent.bytes + sent.frames * WIRE_OVERHEAD as u64) * 8e-9,
            received_packets: received.frames,
            received_bytes: received.bytes,
            received_per_second: rate(received.frames),
            received_gbit_per_second: rate(received.bytes) * 8e-9,
            ..Self::default()
        }
    }

    /// Adds what only a sender knows: the loss, and the `latency` in nanoseconds.
    pub(super) fn set_round_trips(&mut self, latency: &Histogram<u64>) {
        let lost = self.sent_packets.saturating_sub(self.received_packets);
        self.lost_packets = Some(lost);
        self.loss = Some(lost as f64 / self.sent_packets.max(1) as f64);
        let micros = |quantile| latency.value_at_quantile(quantile) as f64 / 1e3;
        [self.p50_us, self.p99_us, self.p999_us, self.max_us] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| (!latency.is_empty()).then(|| micros(quantile)));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flow = |packets: u64, rate: f64, gbit: f64| {
            format!("{packets} packets, {rate:.0}/s, {gbit:.3} Gb/s")
        };
        writeln!(f, "time       {:.3} s", self.seconds)?;
        if self.sent_packets > 0 || self.loss.is_some() {
            let sent = flow(
                self.sent_packets,
                self.sent_per_second,
                self.sent_gbit_per_second,
            );
            writeln!(
                f,
                "sent       {sent} ({:.3} on the wire)",
                self.wire_gbit_per_second
            )?;
        }
        let received = flow(
            self.received_packets,
            self.received_per_second,
            self.received_gbit_per_second,
        );
        writeln!(f, "received   {received}")?;
        match self.lost_packets.zip(self.loss) {
            Some(_) if self.received_packets == 0 => writeln!(f, "lost       nothing came back")?,
            Some((lost, loss)) => writeln!(f, "lost       {lost} packets, {:.4}%", loss * 100.0)?,
            None => {}
        }
        if let [Some(p50), Some(p99), Some(p999), Some(max)] =
            [self.p50_us, self.p99_us, self.p999_us, self.max_us]
        {
            let tail = format!("p99.9 {p999:.1} µs, longest {max:.1} µs");
            writeln!(f, "latency    p50 {p50:.1} µs, p99 {p99:.1} µs, {tail}")?;
        }
        if self.other_packets > 0 {
            writeln!(f, "other      {} packets", self.other_packets)?;
        }
        Ok(())
    }
}

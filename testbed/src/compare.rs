//! Goodput as the sender, Enoline's and Linux's, measured at the same Linux receiver.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::{Bed, Enoline, Family, Path, Tally, stream};

/// One measurement's conditions. Each method builds a fresh test bed, so Linux remembers nothing.
pub struct Trial {
    /// The `enoline` program.
    pub program: PathBuf,
    /// The path.
    pub path: Path,
    /// The congestion control of both senders: `cubic` or `bbr`.
    pub congestion: &'static str,
    /// How long to count for, from the first byte. Slow start is included.
    pub time: Duration,
}

/// What one sender achieved.
pub struct Flow {
    /// Megabits a second that reached the application, each byte checked.
    pub goodput: f64,
    /// The sender's own counts of its troubles.
    pub counters: String,
}

impl Trial {
    /// Enoline, alone on the path.
    pub fn ours(&self) -> Result<Flow> {
        let (bed, listener) = self.prepare()?;
        let (enoline, incoming) = self.start_ours(&bed, &listener)?;
        let flow = our_flow(self.count(&incoming), enoline)?;
        check(&bed).map(|()| flow)
    }

    /// Linux, alone on the path.
    pub fn linux(&self) -> Result<Flow> {
        let (bed, listener) = self.prepare()?;
        let (outgoing, incoming) = self.start_linux(&bed, &listener)?;
        let flow = linux_flow(self.count(&incoming), &outgoing, &bed)?;
        check(&bed).map(|()| flow)
    }

    /// Enoline and Linux at once. Both connect first, and then start to send together.
    pub fn together(&self) -> Result<[Flow; 2]> {
        let (bed, listener) = self.prepare()?;
        let (enoline, stdin, _stdout) =
            Enoline::connect(&self.program, &bed, Family::V4, &self.flags())?;
        let from_us = accept(&listener)?;
        let outgoing = stream::connect(&bed.rival, Family::V4.peer(), self.congestion)?;
        let from_linux = accept(&listener)?;
        flood(outgoing.try_clone()?);
        flood(stdin);
        let (ours, linux) = thread::scope(|scope| {
            let ours = scope.spawn(|| self.count(&from_us));
            let linux = self.count(&from_linux);
            (ours.join().expect("the receiver panicked"), linux)
        });
        let flows = [
            our_flow(ours, enoline)?,
            linux_flow(linux, &outgoing, &bed)?,
        ];
        check(&bed).map(|()| flows)
    }

    fn prepare(&self) -> Result<(Bed, TcpListener)> {
        let bed = Bed::new(&self.path)?;
        // A handshake that waits for ARP would overstate the round trip.
        bed.rival
            .run(&format!("ping -c 1 -w 10 {}", Family::V4.peer().ip()))?;
        let listener = stream::listen(&bed.peer, Family::V4.peer())?;
        Ok((bed, listener))
    }

    fn start_ours(&self, bed: &Bed, listener: &TcpListener) -> Result<(Enoline, TcpStream)> {
        let (enoline, stdin, _) = Enoline::connect(&self.program, bed, Family::V4, &self.flags())?;
        flood(stdin);
        Ok((enoline, accept(listener)?))
    }

    fn start_linux(&self, bed: &Bed, listener: &TcpListener) -> Result<(TcpStream, TcpStream)> {
        let outgoing = stream::connect(&bed.rival, Family::V4.peer(), self.congestion)?;
        flood(outgoing.try_clone()?);
        Ok((outgoing, accept(listener)?))
    }

    fn flags(&self) -> String {
        format!("--congestion {}", self.congestion)
    }

    fn count(&self, incoming: &TcpStream) -> Result<f64> {
        let (mut began, mut counted) = (None, 0);
        let total = stream::receive(incoming, |total| {
            let in_time = began.get_or_insert_with(Instant::now).elapsed() < self.time;
            if in_time {
                counted = total;
            }
            in_time
        })?;
        ensure!(total > counted, "the stream ended early");
        Ok(counted as f64 * 8e-6 / self.time.as_secs_f64())
    }
}

fn accept(listener: &TcpListener) -> Result<TcpStream> {
    Ok(listener.accept().context("no connection came")?.0)
}

/// Sends until the other side of `to` is closed.
fn flood(to: impl std::io::Write + Send + 'static) {
    thread::spawn(move || stream::send(to, usize::MAX));
}

fn our_flow(goodput: Result<f64>, enoline: Enoline) -> Result<Flow> {
    let log = enoline.stop()?;
    let troubles = (log.counters())
        .filter(|(name, _)| name.starts_with("tcp.") || name.contains(".drops."))
        .map(|(name, count)| format!("{name} {count}"));
    Ok(Flow {
        goodput: goodput.with_context(|| log.to_string())?,
        counters: troubles.collect::<Vec<_>>().join(", "),
    })
}

fn linux_flow(goodput: Result<f64>, outgoing: &TcpStream, bed: &Bed) -> Result<Flow> {
    // With no linger, closing discards what is unsent instead of sending it into the next trial.
    rustix::net::sockopt::set_socket_linger(outgoing, Some(Duration::ZERO))?;
    outgoing.shutdown(Shutdown::Both)?;
    let names = [
        "TcpRetransSegs",
        "TcpExtTCPTimeouts",
        "TcpExtTCPLossProbes",
        "TcpExtTCPSackRecovery",
    ];
    let troubles = names.map(|name| Ok(format!("{name} {}", bed.rival.statistic(name)?)));
    Ok(Flow {
        goodput: goodput?,
        counters: troubles.into_iter().collect::<Result<Vec<_>>>()?.join(", "),
    })
}

fn check(bed: &Bed) -> Result<()> {
    let merged = bed.tally(Tally::Oversized)?;
    ensure!(
        merged == 0,
        "the router saw {merged} merged packets, so the figures would mislead"
    );
    Ok(())
}

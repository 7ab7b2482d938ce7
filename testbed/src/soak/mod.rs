//! A long run of two `enoline run` processes under churn, loss, reloads and link flaps.
//!
//! ```text
//! clients ─┬─ tunnels ══╗                  ┌─ echo
//!          └── plain ───╨─ lossy router ═══┴─ proxy ── Linux's echo
//! ```

mod daemon;
mod load;
mod settings;
mod verdict;

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use self::daemon::Daemon;
use self::load::Load;
use self::verdict::Sample;
use crate::{Cluster, PATIENCE, Tally};

/// The shortest soak whose memory can be judged.
pub const MIN_DURATION: Duration = Duration::from_secs(3 * ROUND.as_secs());
/// Each round has two reloads and a flap, and must carry every kind of work.
const ROUND: Duration = Duration::from_secs(10);
/// The percentage of TCP packets that the router loses, each way.
const LOSS: usize = 1;

struct Soak<'a> {
    cluster: &'a Cluster,
    load: &'a Load<'a>,
    /// The server, then the client.
    daemons: [Daemon; 2],
    reloads: usize,
}

/// Soaks `program` for `duration`, printing a line for each round and then the findings.
pub fn run(program: &Path, duration: Duration, seed: u64) -> Result<()> {
    let cluster = Cluster::new(1)?;
    let lossy = crate::Path {
        loss: LOSS,
        seed,
        ..Default::default()
    };
    cluster.router.feed("nft -f -", &lossy.rules())?;
    let load = Load::new(&cluster, seed)?;
    let (server, client) = (&cluster.instances[0], &cluster.client);
    let mut soak = Soak {
        daemons: [
            Daemon::start("server", program, server, settings::server)?,
            Daemon::start("client", program, client, settings::client)?,
        ],
        cluster: &cluster,
        load: &load,
        reloads: 0,
    };
    let outcome = soak.run(duration.as_secs().div_ceil(ROUND.as_secs()));
    if outcome.is_err() {
        soak.daemons.iter().for_each(Daemon::print_post_mortem);
    }
    outcome?;
    soak.daemons.into_iter().try_for_each(Daemon::stop)
}

impl Soak<'_> {
    fn run(&mut self, rounds: u64) -> Result<()> {
        let (load, before) = (self.load, self.sample()?);
        let samples = load.during(|| self.churn(before.clone(), rounds))?;
        println!("{}", load.summary());
        let lost = [Tally::LostOutward, Tally::LostInward].map(|t| t.read(&self.cluster.router));
        let lost = lost.into_iter().collect::<Result<Vec<_>>>()?;
        ensure!(!lost.contains(&0), "the router lost nothing one way");
        let (lost, reloads) = (lost[0] + lost[1], self.reloads);
        println!("{lost} packets lost, {reloads} reloads of each process, {rounds} link flaps");
        self.wait_until_all_is_returned(&before)?;
        verdict::judge_memory(&samples)
    }

    fn churn(&mut self, mut last: Sample, rounds: u64) -> Result<Vec<Sample>> {
        println!("{}", verdict::heading());
        let (started, mut samples) = (Instant::now(), Vec::new());
        for round in 0..rounds {
            let begun = Instant::now();
            let wait_until =
                |tenths| thread::sleep((ROUND * tenths / 10).saturating_sub(begun.elapsed()));
            wait_until(1);
            self.reload()?;
            wait_until(2);
            self.flap(round)?;
            wait_until(7);
            self.reload()?;
            wait_until(10);
            let sample = self.sample()?;
            println!("{}", sample.row(started.elapsed(), &last));
            self.load.check()?;
            sample.check_progress(&last)?;
            samples.push(sample.clone());
            last = sample;
        }
        Ok(samples)
    }

    fn reload(&mut self) -> Result<()> {
        self.reloads += 1;
        (self.daemons.iter_mut()).try_for_each(|daemon| daemon.reload(self.reloads))
    }

    /// The server loses its carrier and its interface in turn, for 0.2 to 1 s.
    fn flap(&self, round: u64) -> Result<()> {
        let (host, interface) = match round % 2 {
            0 => (&self.cluster.router, "host0"),
            _ => (&self.cluster.instances[0], "eth0"),
        };
        self.load.expect_outage(|| {
            host.run(&format!("ip link set {interface} down"))?;
            thread::sleep(Duration::from_millis(200 * (1 + round % 5)));
            host.run(&format!("ip link set {interface} up")).map(drop)
        })
    }

    fn wait_until_all_is_returned(&self, before: &Sample) -> Result<()> {
        // A reset may be lost, which leaves its connection to the keep-alive.
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.sample()?.check_returned(before) {
                Ok(findings) => {
                    println!("{findings}");
                    return Ok(());
                }
                Err(error) if Instant::now() > deadline => break Err(error),
                Err(_) => thread::sleep(Duration::from_millis(500)),
            }
        }
    }

    fn sample(&self) -> Result<Sample> {
        let [server, client] = self.daemons.each_ref().map(|daemon| {
            let context = || format!("cannot examine the {}", daemon.name);
            daemon.examine().with_context(context)
        });
        Ok(Sample {
            work: self.load.work(),
            daemons: [server?, client?],
        })
    }
}

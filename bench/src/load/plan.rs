//! What load to offer.

use std::net::SocketAddr;
use std::time::Duration;

use enoline_protocol::stack::Options;
use serde::Serialize;

use super::HttpPath;

use crate::pktgen::Noise;

/// A kind of load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// Streams, as fast as they go.
    Bulk,
    /// Requests and replies, one outstanding on each connection.
    Rpc,
    /// Connect with a key exchange, make one round trip, and close.
    Fresh,
    /// As fresh, but resuming an earlier session.
    Resumed,
    /// Open and hold connections, and use each once more at the end.
    Idle,
}

/// What the server does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    /// It sends back what it gets. Under [`Workload::Bulk`] it may instead discard all of it.
    Echo,
    /// It sends until we end our stream, as [`server::source`](super::server::source) does.
    Source,
    /// It answers a GET of this path.
    Http(HttpPath),
}

/// One run's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The kind of load.
    pub workload: Workload,
    /// The server.
    pub target: SocketAddr,
    /// What it does.
    pub service: Service,
    /// The connections' settings. The workload decides whether they resume.
    pub options: Options,
    /// How long to measure, or to hold idle connections.
    pub duration: Duration,
    /// How long the load runs before it is counted.
    pub warm_up: Duration,
    /// How long a connection may make no progress before it counts as an error.
    pub timeout: Duration,
    /// How many connections are open at once.
    pub connections: usize,
    /// How many more are held idle meanwhile.
    pub idle: usize,
    /// The bytes in a request, or in one write of a stream.
    pub size: usize,
    /// Requests to start each second. Without it, each starts when another ends.
    pub rate: Option<f64>,
    /// A flood or a storm meanwhile, for a server on a link of our own.
    pub noise: Option<Noise>,
}

impl Plan {
    /// The workload's defaults, against an echo server.
    pub fn new(workload: Workload, target: SocketAddr) -> Self {
        let (connections, size) = match workload {
            Workload::Bulk => (1, 64 << 10),
            Workload::Idle => (1_000_000, 64),
            _ => (64, 64),
        };
        Self {
            workload,
            target,
            service: Service::Echo,
            options: Options::new(),
            duration: Duration::from_secs(3),
            warm_up: Duration::from_millis(300),
            timeout: Duration::from_secs(10),
            connections,
            idle: 0,
            size,
            rate: None,
            noise: None,
        }
    }

    /// The part that falls to engine `index` of `engines`.
    pub fn share(&self, index: usize, engines: usize) -> Self {
        let part = |total: usize| total / engines + usize::from(index < total % engines);
        let connections = part(self.connections);
        let fraction = connections as f64 / self.connections as f64;
        // An engine with no connection of the load does not run, so it gets no idle one either.
        let running = engines.min(self.connections).max(1);
        let idle = self.idle / running + usize::from(index < self.idle % running);
        Self {
            connections,
            idle: if connections == 0 { 0 } else { idle },
            rate: self.rate.map(|rate| rate * fraction),
            ..self.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_add_up_to_the_whole() {
        for (connections, engines) in [(64, 1), (64, 5), (2, 4)] {
            let mut plan = Plan::new(Workload::Rpc, ([198, 18, 0, 1], 7).into());
            (plan.connections, plan.idle, plan.rate) = (connections, 1001, Some(640.0));
            let shares = || (0..engines).map(|index| plan.share(index, engines));
            assert_eq!(shares().map(|s| s.connections).sum::<usize>(), connections);
            assert_eq!(shares().map(|s| s.idle).sum::<usize>(), 1001);
            assert_eq!(shares().filter_map(|s| s.rate).sum::<f64>().round(), 640.0);
        }
    }
}

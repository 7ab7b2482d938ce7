//! How the sender behaves on particular paths. All times are virtual, so each result is exact.

mod goodput;
mod mtu;
mod recovery;

use std::cell::Cell;
use std::rc::Rc;

use enoline_protocol::eno::Mode;
use enoline_protocol::stack::{Info, Options};
use enoline_protocol::tcp::Counters;
use enoline_protocol::time::Span;
use enoline_sim::{HostId, Network, Path, Segment, Traffic, Transfer, middlebox};

const CLIENT: HostId = HostId(0);
const SERVER: HostId = HostId(1);
const ENDLESS: u64 = u64::MAX / 2;
/// The data in a full plain segment.
const MSS: u64 = 1448;

const fn millis(millis: u64) -> Span {
    Span::from_millis(millis)
}

fn plain() -> Options {
    Options::new().encryption(Mode::Off)
}

/// Uploads from [`CLIENT`] to [`SERVER`].
struct Bed {
    network: Network,
    traffic: Traffic,
}

impl Bed {
    /// The way back has the same delay and no faults.
    fn new(path: Path) -> Self {
        let (mut network, ..) = Network::pair(1, Path::with_delay(path.delay));
        *network.path(CLIENT, SERVER) = path;
        Self {
            network,
            traffic: Traffic::default(),
        }
    }

    fn upload(mut self, bytes: u64, options: Options) -> Self {
        let transfer = Transfer::upload(CLIENT, SERVER, bytes, options);
        self.traffic.add(&mut self.network, transfer);
        self
    }

    /// Drops the client's data segments with these numbers, counting retransmissions, from 0.
    fn dropping(mut self, numbers: &'static [u64]) -> Self {
        let mut sent = 0;
        let doomed = move |segment: &Segment| {
            let counts = segment.from == CLIENT && !segment.data.is_empty();
            sent += u64::from(counts);
            counts && numbers.contains(&(sent - 1))
        };
        self.network.add_middlebox(middlebox::drop_if(doomed));
        self
    }

    /// Follows the sequence number after the client's latest segment.
    fn watch_sequence(&mut self) -> Rc<Cell<u32>> {
        let latest = Rc::new(Cell::new(0));
        let shared = Rc::clone(&latest);
        self.network.observe(move |_, segment| {
            if segment.from == CLIENT {
                shared.set(segment.end());
            }
        });
        latest
    }

    fn path(&mut self) -> &mut Path {
        self.network.path(CLIENT, SERVER)
    }

    fn run(&mut self, span: Span) {
        self.traffic.run_for(&mut self.network, span).unwrap();
    }

    /// Runs the first upload to its clean end, and says when its last byte was read.
    fn finish(&mut self) -> Span {
        self.traffic.finish(&mut self.network).unwrap();
        let [client, server] = self.traffic.reports(0);
        assert_eq!((client.error, server.error), (None, None));
        assert!(server.saw_end);
        Span::from_nanos(server.read_at.as_nanos())
    }

    fn received(&self, index: usize) -> u64 {
        self.traffic.reports(index)[1].read
    }

    /// The first upload's Mb/s over the next `span`.
    fn goodput(&mut self, span: Span) -> f64 {
        let before = self.received(0);
        self.run(span);
        (self.received(0) - before) as f64 * 8e-6 / span.as_secs_f64()
    }

    fn sender(&mut self) -> Info {
        let (_, socket) = self.traffic.reports(0)[0].socket.unwrap();
        self.network.stack(CLIENT).info(socket).unwrap()
    }

    fn counters(&mut self) -> Counters {
        self.network.stack(CLIENT).tcp_counters().clone()
    }
}

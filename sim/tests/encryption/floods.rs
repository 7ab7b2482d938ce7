//! SYN floods and handshake storms: state stays bounded, and encryption stays on.

use enoline_control::Event;
use enoline_protocol::wire::tcp::Header;

use crate::lab::*;

/// Each of the server's three budgets for half-open connections.
const BUDGET: usize = 64;
const COMMON: &[u8] = &[69, 3, 0x23];
const UNCOMMON: &[u8] = &[69, 4, 0x7f, 0x23];
const UNKNOWN_SECRET: &[u8] = &[69, 12, 0xa3, 1, 2, 3, 4, 5, 6, 7, 8, 9];

/// A server under a flood from [`THIRD`], which never hears the answers.
struct Flood {
    lab: Lab,
    port: u16,
}

impl Flood {
    /// The flooder begins with this many chains, and the honest client with one.
    fn new(chains: usize) -> Self {
        let mut lab = Lab::with_server(&Options::new(), |c| c.limits.half_open = BUDGET);
        lab.encrypted(&Options::new());
        for _ in 0..chains {
            lab.dial(THIRD, &Options::new().resume(false));
            lab.settle();
            lab.accept().unwrap();
        }
        lab.net.path(SERVER, THIRD).loss = 1.0;
        Self { lab, port: 1 }
    }

    fn forge(&mut self, option: &[u8]) {
        self.port += 1;
        self.lab.net.inject(&Segment {
            from: THIRD,
            to: SERVER,
            source: THIRD.ip(Family::V4).into(),
            destination: SERVER.ip(Family::V4).into(),
            ecn: enoline_protocol::ip::Ecn::NotEct,
            header: Header {
                source_port: self.port,
                destination_port: PORT,
                flags: Flags::SYN,
                eno: option.iter().copied().collect(),
                ..Header::default()
            },
            data: Vec::new(),
        });
    }

    /// Sends `rate` SYNs in each of `millis` milliseconds.
    fn run(&mut self, millis: usize, rate: usize, syn: &mut impl FnMut(&mut Self)) {
        for _ in 0..millis {
            (0..rate).for_each(|_| syn(self));
            self.lab.net.run_for(Span::from_millis(1));
            assert!(self.lab.stack(SERVER).usage().half_open <= 3 * BUDGET);
        }
    }

    /// Fresh, resuming and cache-missing clients all connect while the flood goes on.
    fn check_clients_encrypt(&mut self, mut syn: impl FnMut(&mut Self)) {
        self.run(40, 10, &mut syn);
        assert!(self.lab.stack(SERVER).usage().half_open >= BUDGET);
        let clients = [
            (fresh(), false),
            (fresh().teps([Tep::X448]).awareness(Awareness::On), false),
            (Options::new(), true),
            (Options::new(), false),
        ];
        for (options, resumed) in clients {
            let client = self.lab.dial(CLIENT, &options);
            self.run(20, 10, &mut syn);
            let server = self.lab.accept().unwrap();
            assert_eq!(self.lab.check_encrypted([client, server]).resumed, resumed);
            if resumed {
                self.lab.stack(SERVER).forget_session(server.1).unwrap();
            }
        }
        assert_eq!(self.lab.stack(SERVER).counters().fallbacks.total(), 0);
    }

    fn check_state_drains(&mut self) {
        self.lab.net.path(THIRD, SERVER).loss = 1.0;
        self.lab.net.run_for(Span::from_secs(64));
        assert_eq!(self.lab.stack(SERVER).usage().half_open, 0);
    }
}

#[test]
fn flood_of_plain_or_common_syns_is_met_with_cookies_that_keep_the_offer() {
    for option in [&[], COMMON] {
        let mut flood = Flood::new(1);
        flood.check_clients_encrypt(|flood| flood.forge(option));
        assert_eq!(flood.lab.stack(SERVER).counters().cookies_accepted, 2);
        flood.check_state_drains();
    }
}

#[test]
fn flood_of_uncommon_offers_or_unknown_secrets_evicts_its_own_oldest() {
    for option in [UNCOMMON, UNKNOWN_SECRET] {
        let mut flood = Flood::new(1);
        flood.check_clients_encrypt(|flood| flood.forge(option));
        assert!(flood.lab.stack(SERVER).counters().half_open_evicted > 1000);
        flood.check_state_drains();
    }
}

#[test]
fn flood_of_valid_resumption_offers_leaves_room_for_others() {
    for chains in [1, 40] {
        let mut flood = Flood::new(chains);
        flood.check_clients_encrypt(|flood| {
            flood.lab.dial(THIRD, &Options::new());
        });
        assert!(
            flood
                .lab
                .net
                .control(SERVER)
                .counters()
                .get(Event::Accepted)
                > 1000
        );
        flood.check_state_drains();
    }
}

#[test]
fn flood_of_every_kind_at_once_leaves_clients_encrypted() {
    let mut flood = Flood::new(1);
    flood.check_clients_encrypt(|flood| {
        flood.forge(COMMON);
        flood.forge([UNCOMMON, UNKNOWN_SECRET][usize::from(flood.port / 2 % 2)]);
        flood.lab.dial(THIRD, &Options::new());
    });
}

#[test]
fn flood_that_outruns_a_round_trip_resets_a_cache_miss_and_its_retry_encrypts() {
    let mut flood = Flood::new(1);
    let mut syn = |flood: &mut Flood| flood.forge(UNCOMMON);
    let resuming = flood.lab.dial(CLIENT, &Options::new());
    flood.run(10, 4 * BUDGET, &mut syn);
    flood.lab.net.control(SERVER).flush_all();
    let [missing, retry] = [(); 2].map(|()| {
        let client = flood.lab.dial(CLIENT, &Options::new());
        flood.run(10, 4 * BUDGET, &mut syn);
        client
    });
    assert!(flood.lab.is_open(resuming));
    assert_eq!(flood.lab.session(missing), Err(Error::Reset));
    assert!(!flood.lab.session(retry).unwrap().resumed);
}

#[test]
fn storm_is_shed_beyond_the_queue_and_spares_other_groups_and_open_connections() {
    let mut lab = Lab::with_server(&Options::new(), |c| c.keys.queue_size = 8);
    let ends = lab.open(&fresh());
    let storm = [(); 50].map(|()| lab.dial(CLIENT, &fresh().teps([Tep::P521])));
    let bystander = lab.dial(CLIENT, &fresh());
    let outcomes = storm.map(|end| lab.session(end).err());
    let count = |wanted| outcomes.iter().filter(|&&got| got == wanted).count();
    assert_eq!((count(None), count(Some(Error::Reset))), (8, 42));
    let aborts = &lab.stack(SERVER).counters().aborts;
    assert_eq!(aborts.get(Abort::Overloaded), 42);
    lab.session(bystander).unwrap();
    lab.check_encrypted(ends);
    let later = lab.dial(CLIENT, &fresh().teps([Tep::P521]));
    lab.session(later).unwrap();
}

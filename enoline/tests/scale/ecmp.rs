//! Two instances behind Linux's ECMP.

use std::io::ErrorKind;

use rustix::process::Signal;

use super::*;

/// Each instance has a cipher of its own, which tells the client where a connection landed.
const CIPHERS: [&str; 2] = ["AES-128-GCM", "AES-256-GCM"];
/// Far more connections than it takes for a fair hash to do what a test waits for.
const ENOUGH: usize = 200;

struct Site {
    instances: Vec<Process>,
    _tunnel: Tunnel,
    cluster: Cluster,
}

impl Site {
    fn new(with_ports: bool) -> Self {
        let cluster = Cluster::new(2).unwrap();
        cluster.spread(with_ports).unwrap();
        let words = |cipher| format!("http --timeout 10m --cipher {cipher}");
        let instances = (0..).zip(CIPHERS);
        Self {
            instances: (instances.map(|(n, cipher)| serve(&cluster, n, &words(cipher)))).collect(),
            _tunnel: Tunnel::start(&cluster),
            cluster,
        }
    }

    /// An encrypted connection, the instance that has it, and whether it was resumed.
    fn visit(&self, family: Family) -> (TcpStream, usize, bool) {
        let connection = dial(&self.cluster, Tunnel::door(family));
        let session = session(&connection).unwrap();
        let instance = CIPHERS.iter().position(|&c| session["cipher"] == c);
        (connection, instance.unwrap(), session["resumed"] == true)
    }
}

#[test]
fn a_resumption_that_lands_on_the_other_instance_becomes_a_fresh_exchange() {
    let site = Site::new(true);
    for family in Family::BOTH {
        let (_, mut last, _) = site.visit(family);
        // By the instance that was left, and then the one that was reached.
        let mut seen = [[false; 2]; 2];
        let all_seen = (0..ENOUGH).any(|_| {
            let (_, instance, resumed) = site.visit(family);
            assert_eq!(resumed, instance == last);
            seen[last][instance] = true;
            last = instance;
            seen == [[true; 2]; 2]
        });
        assert!(all_seen, "{seen:?}");
    }
}

#[test]
fn a_hash_of_addresses_alone_loses_no_resumption() {
    let site = Site::new(false);
    for family in Family::BOTH {
        let (_, home, _) = site.visit(family);
        for _ in 0..10 {
            assert!(matches!(site.visit(family), (_, instance, true) if instance == home));
        }
    }
}

#[test]
fn killing_one_instance_harms_only_its_own_connections() {
    let mut site = Site::new(true);
    let mut open = [Vec::new(), Vec::new()];
    for family in Family::BOTH {
        let wanted = open.each_ref().map(|connections| connections.len() + 3);
        let has_both = (0..ENOUGH).any(|_| {
            let (connection, instance, _) = site.visit(family);
            open[instance].push(connection);
            open[0].len() >= wanted[0] && open[1].len() >= wanted[1]
        });
        assert!(has_both);
    }
    let [survivors, lost] = open;
    let sessions = || survivors.iter().map(|c| session(c).unwrap());
    let before: Vec<_> = sessions().collect();

    site.instances.remove(1).stop(Signal::KILL);
    assert!(sessions().eq(before.clone()));
    site.cluster.withdraw(1).unwrap();
    for connection in &lost {
        let error = session(connection).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    assert!(sessions().eq(before));
    for family in Family::BOTH.repeat(4) {
        assert_eq!(site.visit(family).1, 0);
    }
}

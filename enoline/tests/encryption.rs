//! Encryption on real engines: through a Linux router with nftables, and in each arrangement of
//! the control thread.

mod support;

use std::fs;

use enoline::{Config, Engine, Event, Options, Session, Tep};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::link::Link;
use crate::support::network::Path;
use crate::support::process::{Outcome, Process, run};
use crate::support::{contains, wait_until};

const SERVER: &str = "--device af_packet:eth0 --address 10.0.2.2/24 --gateway 10.0.2.1";
const CLIENT: &str = "--device af_packet:eth0 --address 10.0.1.2/24 --gateway 10.0.1.1";
const TEXT: &str = "the quick brown fox jumps over the lazy dog\n";

/// An echo server behind a router.
struct Routed {
    _server: Process,
    path: Path,
}

impl Routed {
    /// The router applies `rule` in a chain of this `kind`.
    fn new(kind: &str, rule: &str) -> Self {
        let path = Path::new();
        let router = &path.middle;
        router.run("ip address add 10.0.1.1/24 dev to-client");
        router.run("ip address add 10.0.2.1/24 dev to-server");
        router.enter(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap());
        let rules = format!("table ip box {{\nchain box {{\ntype {kind};\n{rule}\n}}\n}}\n");
        run(&mut router.command("nft -f -"), rules.as_bytes()).success();
        let serve = format!("serve echo --listen 7 {SERVER}");
        let _server = Process::serve(&mut path.server.enoline(&serve));
        Self { _server, path }
    }

    fn masquerading() -> Self {
        let rule = "oifname to-server meta l4proto tcp masquerade to :700-799";
        Self::new("nat hook postrouting priority srcnat", rule)
    }

    fn filtering(rule: &str) -> Self {
        Self::new("filter hook forward priority filter", rule)
    }

    fn connect(&self, flags: &str, input: &str) -> Outcome {
        let words = format!("connect 10.0.2.2:7 {CLIENT} {flags}");
        run(&mut self.path.client.enoline(&words), input.as_bytes())
    }

    fn check_plain(&self, reason: &str) {
        let outcome = self.connect("--timeout 100s", TEXT).success();
        assert_eq!(outcome.text(), TEXT);
        assert!(outcome.stderr.contains("plain TCP"), "{}", outcome.stderr);
        assert!(outcome.stderr.contains(reason), "{}", outcome.stderr);
    }
}

#[test]
fn nftables_nat_keeps_encryption() {
    let routed = Routed::masquerading();
    let capture = routed.path.middle.capture("to-server");
    let input = TEXT.repeat(10_000);
    let outcome = routed.connect("", &input).success();
    assert!(outcome.text() == input);
    assert!(outcome.session_id().starts_with("23"));
    let translated = "src host 10.0.2.1 and src portrange 700-799 and greater 1000";
    wait_until("data is captured", || !capture.lines(translated).is_empty());
    assert!(!contains(&capture.bytes(), TEXT));
}

#[test]
fn nftables_nat_keeps_resumption() {
    let routed = Routed::masquerading();
    let sessions = routed.path.client.enter(|| {
        let device = "af_packet:eth0".parse().unwrap();
        let mut config = Config::new(device, "10.0.1.2/24".parse().unwrap());
        config.gateways.push("10.0.1.1".parse().unwrap());
        let mut engine = Engine::start(&config).unwrap();
        [(); 3].map(|()| echo_once(&mut engine))
    });
    assert_eq!(sessions.map(|s| s.resumed), [false, true, true]);
}

fn echo_once(engine: &mut Engine) -> Session {
    let peer = "10.0.2.2:7".parse().unwrap();
    let socket = engine.connect(peer, &Options::new()).unwrap();
    wait_until("the echo arrives", || {
        engine.poll();
        while let Some(event) = engine.next_event() {
            if event == Event::Connected(socket) {
                engine.write(socket, TEXT.as_bytes()).unwrap();
            }
        }
        engine.peek(socket) == Ok(TEXT.as_bytes())
    });
    engine.session(socket).unwrap()
}

#[test]
fn nftables_stripping_either_syn_gives_plain_tcp_unless_encryption_is_required() {
    for flags in ["syn", "syn | ack"] {
        let rule = format!("tcp flags & (syn | ack) == {flags} reset tcp option 69");
        let routed = Routed::filtering(&rule);
        let required = routed.connect("--encryption require", TEXT);
        assert!(required.failure("the path removed it").stdout.is_empty());
        routed.check_plain("the path removed it");
    }
}

#[test]
fn nftables_stripping_after_the_syns_is_an_error_that_names_the_cause() {
    let routed = Routed::filtering("tcp flags & syn == 0 reset tcp option 69");
    let outcome = routed.connect("", TEXT);
    assert!(outcome.failure("may strip TCP-ENO").stdout.is_empty());
}

#[test]
fn nftables_dropping_syns_with_eno_gives_plain_tcp() {
    Routed::filtering("tcp option 69 exists drop").check_plain("went unanswered");
}

#[test]
fn engines_with_no_spare_cpu_agree_keys_themselves() {
    let mut only = CpuSet::new();
    only.set(allowed_cpus()[0]);
    sched_setaffinity(None, &only).unwrap();
    check_every_tep_connects("");
}

#[test]
fn control_thread_with_its_own_cpu_agrees_keys() {
    let [engine, control, ..] = allowed_cpus()[..] else {
        panic!("cannot give the control thread a CPU; run this test with two or more");
    };
    check_every_tep_connects(&format!("--cores {engine} --control-core {control}"));
}

fn allowed_cpus() -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&c| set.is_set(c)).collect()
}

fn check_every_tep_connects(flags: &str) {
    let link = Link::new();
    let _server = link.serve(&format!("echo {flags}"));
    for tep in Tep::ALL {
        let mut connect = link.connect(&format!("10.0.0.1:7 --tep {tep} {flags}"));
        let outcome = run(&mut connect, TEXT.as_bytes()).success();
        assert_eq!(outcome.text(), TEXT);
        assert!(outcome.session_id().starts_with(&format!("{:x}", tep.id())));
    }
}

//! `enoline bench`, run as a user runs it. These tests check what is counted, never how fast.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A place for one test's files and processes. Engines spin, so the tests take turns.
struct Bed {
    server: Option<Child>,
    directory: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Bed {
    fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        Self {
            server: None,
            directory: tempfile::tempdir().unwrap(),
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
        }
    }

    /// A bed with `service` on port 7 at the far end of a link.
    fn serving(service: &str) -> Self {
        let mut bed = Self::new();
        let port = "--device vhost:link --address 198.18.0.1/24 --listen 7";
        let server = bed.command(&format!("serve {service} {port}")).spawn();
        let server = bed.server.insert(server.unwrap());
        let mut lines = BufReader::new(server.stderr.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("listening")));
        bed
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_enoline"));
        command.args(arguments.split(' '));
        command.current_dir(&self.directory);
        command.env("TMPDIR", self.directory.path());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn output(&self, arguments: &str) -> Output {
        let mut line = format!("bench {arguments} --seconds 0.3 --json");
        if self.server.is_some() {
            line += " --device virtio-user:link --address 198.18.0.2/24";
        }
        self.command(&line).output().unwrap()
    }

    fn passes(&self, arguments: &str) -> Value {
        let output = self.output(arguments);
        assert!(output.status.success(), "{arguments}: {output:?}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["errors"], 0);
        report
    }

    fn fails(&self, arguments: &str, reason: &str) {
        let output = self.output(arguments);
        assert_eq!(output.status.code(), Some(1), "{arguments}: {output:?}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["error_reasons"], json!({reason: report["errors"]}));
        assert_eq!(report["completed"], 0);
    }

    fn is_clean(&self) -> bool {
        fs::read_dir(&self.directory).unwrap().count() == 0
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            server.kill().unwrap();
            server.wait().unwrap();
        }
    }
}

fn number(report: &Value, name: &str) -> f64 {
    (report[name].as_f64()).unwrap_or_else(|| panic!("no {name} in {report}"))
}

#[test]
fn bulk_counts_encrypted_bytes_beside_the_ceiling_and_leaves_nothing_behind() {
    let bed = Bed::new();
    let report = bed.passes("bulk --ceiling --connections 3 --counters");
    assert_eq!(report["encrypted"], true);
    let carried = number(&report["counters"], "client.link.received_bytes");
    assert!((1.0..carried).contains(&number(&report, "bytes")));
    assert!(number(&report, "ceiling_ratio") > 0.0);
    assert!(bed.is_clean());
}

#[test]
fn rpc_takes_replies_of_many_segments_and_says_when_it_is_plain() {
    let report = Bed::new().passes("rpc --size 100000 --connections 4 --encryption off");
    assert_eq!(report["encrypted"], false);
    let partial = number(&report, "bytes") / 1e5 - number(&report, "completed");
    assert!(partial.abs() < 4.0, "{report}");
    assert!(number(&report, "p50_us") <= number(&report, "p999_us"));
}

#[test]
fn the_link_goes_elsewhere_if_tmpdir_is_missing() {
    let bed = Bed::new();
    let mut bench = bed.command("bench rpc --seconds 0.1");
    let output = bench.env("TMPDIR", "missing").output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_fixed_rate_is_not_exceeded() {
    let report = Bed::new().passes("rpc --rate 1000 --connections 2");
    let due = 1000.0 * number(&report, "seconds");
    assert!(number(&report, "completed") <= due + 3.0, "{report}");
}

#[test]
fn latency_at_an_impossible_rate_includes_the_wait_to_be_sent() {
    let report = Bed::new().passes("rpc --rate 1e9 --connections 1");
    let round_trip = 1e6 / number(&report, "per_second");
    assert!(number(&report, "p50_us") > round_trip, "{report}");
}

#[test]
fn authenticate_has_the_client_verify_the_server() {
    let report = Bed::new().passes("fresh --authenticate --connections 4");
    assert_eq!(report["authenticated"], true);
}

#[test]
fn fresh_never_resumes_and_resumed_does() {
    let bed = Bed::new();
    let fresh = bed.passes("fresh --key-reuse 0 --connections 4 --counters");
    assert_eq!(fresh["encrypted"], true);
    assert_eq!(fresh["authenticated"], false);
    assert_eq!(fresh["resumed_share"], 0.0);
    assert_eq!(fresh["counters"].get("server.connections.resumed"), None);
    assert!(number(&bed.passes("resumed --connections 4"), "resumed_share") > 0.5);
}

#[test]
fn idle_connections_are_all_held_by_the_server_and_share_its_memory() {
    let bed = Bed::new();
    for arguments in ["idle --connections 1064", "rpc --idle 1000"] {
        let report = bed.passes(&format!("{arguments} --counters"));
        assert_eq!(report["counters"]["server.connections.opened"], 1064);
        assert_eq!(report["counters"]["client.connections.current"], 1064);
        let memory = number(&report, "bytes_per_connection") * 1064.0;
        assert_eq!(memory.round(), number(&report, "server_bytes"));
    }
}

#[test]
fn a_target_that_echoes_is_loaded_and_one_that_refuses_is_an_error() {
    let bed = Bed::serving("echo");
    bed.passes("bulk --target 198.18.0.1:7 --connections 2");
    bed.fails("rpc --target 198.18.0.1:8", "refused");
    bed.fails("rpc --target 198.18.0.1:7 --http /", "bad_http");
}

#[test]
fn a_target_that_discards_takes_bulk_but_leaves_requests_hanging() {
    let bed = Bed::serving("discard");
    bed.passes("bulk --target 198.18.0.1:7");
    bed.fails("rpc --target 198.18.0.1:7 --timeout 300ms", "hung");
}

#[test]
fn http_counts_the_bodies_of_successful_replies_only() {
    let bed = Bed::serving("http");
    let target = "--target 198.18.0.1:7 --connections 1 --http";
    for workload in ["bulk", "fresh"] {
        let report = bed.passes(&format!("{workload} {target} /bytes/5000"));
        let partial = number(&report, "bytes") / 5e3 - number(&report, "completed");
        assert!(partial.abs() <= 1.0, "{report}");
    }
    bed.fails(&format!("rpc {target} /missing"), "http_status");
}

#[test]
fn an_interrupted_or_killed_run_leaves_no_process_or_file() {
    let bed = Bed::new();
    for signal in [Signal::INT, Signal::KILL] {
        let mut bench = bed.command("bench rpc --seconds 60").spawn().unwrap();
        let (start, id) = (Instant::now(), bench.id());
        let children = format!("/proc/{id}/task/{id}/children");
        while fs::read(&children).unwrap().is_empty() || !bed.is_clean() {
            assert!(start.elapsed().as_secs() < 60, "the link did not come up");
            thread::sleep(Duration::from_millis(5));
        }
        kill_process(Pid::from_child(&bench), signal).unwrap();
        // The server holds this pipe too, so it ends only when both processes have.
        let mut messages = String::new();
        let mut stderr = bench.stderr.take().unwrap();
        stderr.read_to_string(&mut messages).unwrap();
        assert_eq!(bench.wait().unwrap().signal(), Some(signal.as_raw()));
        assert_eq!(messages, "");
        assert!(bed.is_clean());
    }
}

#[test]
fn a_senseless_argument_gets_one_line_that_names_it() {
    let bed = Bed::new();
    for (arguments, named) in [
        ("rpc --seconds 0", "--seconds"),
        ("rpc --seconds NaN", "--seconds"),
        ("rpc --connections 0", "--connections"),
        ("idle --connections 99999999999", "--connections"),
        ("rpc --size 0", "--size"),
        ("bulk --size 1TiB", "--size"),
        ("rpc --rate NaN", "--rate"),
        ("rpc --rate inf", "--rate"),
        ("bulk --rate 10", "--rate"),
        ("idle --idle 10", "--idle"),
        ("rpc --ceiling", "--ceiling"),
        ("resumed --encryption off", "--encryption"),
        ("rpc --http /", "--target"),
        ("rpc --target 198.18.0.1:7", "--device"),
        ("rpc --device vhost:link", "--target"),
        ("rpc --cores 0", "--cores"),
        ("rpc --cores 8000,8001", "--cores"),
    ] {
        let output = bed.command(&format!("bench {arguments}")).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(message.contains(named), "{arguments}: {message}");
        assert_eq!(message.lines().count(), 1, "{message}");
    }
}

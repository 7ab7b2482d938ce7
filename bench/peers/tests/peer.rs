//! The peer's two ends, on loopback.

use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

/// Runs the client of one workload against the server of another, over TLS.
fn run(served: &str, loaded: &str) -> Output {
    let directory = tempfile::tempdir().unwrap();
    let peer = |arguments: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_enoline-peer"));
        command.args(arguments.split(' ')).current_dir(&directory);
        command
    };
    assert!(peer("certify .").status().unwrap().success());
    let mut server = peer(&format!("serve {served} --tls . --listen 127.0.0.1:0"));
    let mut server = server.stdout(Stdio::piped()).spawn().unwrap();
    let address = BufReader::new(server.stdout.take().unwrap()).lines().next();
    let address = address.unwrap().unwrap();
    let flags = format!("--tls . --target {address} --seconds 0.5 --connections 2");
    let output = peer(&format!("load {loaded} {flags}")).output();
    server.kill().unwrap();
    server.wait().unwrap();
    output.unwrap()
}

fn figure(workload: &str, name: &str) -> f64 {
    let output = run(workload, workload);
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["gbit_per_second"].as_f64().unwrap() > 0.0);
    report[name].as_f64().unwrap()
}

#[test]
fn streams_and_round_trips_are_counted() {
    assert!(figure("bulk", "gbit_per_second") > 0.0);
    assert!(figure("rpc", "per_second") > 0.0);
}

#[test]
fn fresh_never_resumes_and_resumed_does() {
    assert_eq!(figure("fresh", "resumed_share"), 0.0);
    assert!(figure("resumed", "resumed_share") > 0.5);
}

#[test]
fn a_wrong_reply_fails_the_run() {
    let output = run("bulk", "rpc");
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(String::from_utf8_lossy(&output.stderr).contains("wrong bytes"));
}

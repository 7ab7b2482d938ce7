//! Floods and storms beside `enoline bench`'s real clients.

use serde_json::Value;

use crate::support::process::{enoline, run};
use crate::support::wait_until;

#[test]
fn clients_connect_encrypted_while_the_server_answers_a_flood() {
    let report = bench("fresh --rate 200 --syn-flood 100000", "syn_acks_per_second");
    assert_eq!(report["encrypted_share"], 1.0, "{report}");
    assert_eq!(report["handshakes_per_second"], 0.0, "{report}");
}

#[test]
fn a_storm_makes_the_server_agree_keys_and_costs_the_client_none() {
    for tep in ["X25519", "P-521"] {
        let words = format!("bulk --storm 2000 --storm-tep {tep}");
        let report = bench(&words, "handshakes_per_second");
        assert_eq!(report["counters"]["client.connections.encrypted"], 1);
    }
}

#[test]
fn noise_is_never_aimed_at_another_server() {
    let directory = tempfile::tempdir().unwrap();
    for flag in ["--syn-flood", "--storm"] {
        let mut command = enoline(&format!(
            "bench rpc {flag} 10 --target 10.0.0.1:7 --address 10.0.0.2/24"
        ));
        command.arg(format!(
            "--device=vhost:{}/link",
            directory.path().display()
        ));
        let outcome = run(&mut command, b"");
        assert!(outcome.status.code() == Some(2) && outcome.stderr.contains("cannot be used with"));
    }
}

/// The first run in which `figure` is above zero, since a busy machine may do nothing in a short one.
fn bench(words: &str, figure: &str) -> Value {
    let words = format!("bench {words} --seconds 0.5 --timeout 100s --json --counters");
    let mut report = Value::Null;
    wait_until(&format!("{figure} is above zero"), || {
        let outcome = run(&mut enoline(&words), b"");
        report = serde_json::from_slice(&outcome.stdout).expect(&outcome.stderr);
        assert_eq!(report["errors"], 0, "{report}");
        report[figure].as_f64().unwrap() > 0.0
    });
    report
}

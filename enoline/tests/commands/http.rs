//! `serve http`, with `connect` as its client.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::http_body;
use crate::support::link::Link;
use crate::support::process::{Process, run};

fn get(target: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: x\r\n\r\n")
}

/// Splits a stream into each response's head and body.
fn responses(mut text: &str) -> Vec<(&str, &str)> {
    let mut responses = Vec::new();
    while let Some((head, rest)) = text.split_once("\r\n\r\n") {
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("Content-Length: "));
        let body;
        (body, text) = rest.split_at(length.unwrap().parse().unwrap());
        responses.push((head, body));
    }
    assert_eq!(text, "");
    responses
}

fn statuses(text: &str) -> Vec<&str> {
    responses(text)
        .iter()
        .map(|(head, _)| &head[9..12])
        .collect()
}

#[test]
fn the_session_is_the_one_that_the_client_has() {
    let link = Link::new();
    let _server = link.serve("http");
    let request = get("/session");
    let outcome = run(
        &mut link.connect("10.0.0.1:7 --cipher aes-128-gcm"),
        request.as_bytes(),
    );
    let session: Value = serde_json::from_str(responses(outcome.text())[0].1).unwrap();
    let expected = json!({
        "encrypted": true,
        "session_id": outcome.session_id(),
        "tep": "X25519",
        "cipher": "AES-128-GCM",
        "resumed": false,
    });
    assert_eq!(session, expected);
}

#[test]
fn pipelined_requests_are_all_answered_in_order() {
    let link = Link::new();
    let _server = link.serve("http");
    let lengths = || (0..20_000).map(|n| if n % 5000 == 1 { 3 << 20 } else { n % 1500 });
    let requests: String = lengths().map(|len| get(&format!("/bytes/{len}"))).collect();
    let outcome = run(&mut link.connect("10.0.0.1:7"), requests.as_bytes()).success();
    let bodies = responses(outcome.text())
        .into_iter()
        .map(|(_, body)| body.as_bytes());
    assert!(bodies.eq(lengths().map(http_body)));
}

#[test]
fn refusals_keep_the_connection_while_its_framing_is_sure() {
    let link = Link::new();
    let _server = link.serve("http");
    let smuggled = get("/session").repeat(10_000);
    let post = format!(
        "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n",
        smuggled.len()
    );
    let requests = [get("/nothing"), post, smuggled, get("/bytes/x"), get("/")];
    let requests = requests.concat() + "nonsense\r\n\r\n" + &get("/");
    let outcome = run(&mut link.connect("10.0.0.1:7"), requests.as_bytes()).success();
    assert_eq!(
        statuses(outcome.text()),
        ["404", "405", "400", "200", "400"]
    );
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() {
    let link = Link::new();
    let _server = link.serve("http");
    for (start, status) in [
        ("GET / HTTP/1.1\r\nA: ", "431"),
        ("PUT / HTTP/1.0\r\nContent-Length: 4000000\r\n\r\n", "413"),
    ] {
        let request = start.to_owned() + &"a".repeat(4_000_000);
        let outcome = run(&mut link.connect("10.0.0.1:7"), request.as_bytes()).success();
        assert_eq!(statuses(outcome.text()), [status]);
    }
}

#[test]
fn head_gives_the_length_without_the_body() {
    let link = Link::new();
    let _server = link.serve("http");
    let request = b"HEAD /bytes/1000000000000 HTTP/1.0\r\n\r\n";
    let outcome = run(&mut link.connect("10.0.0.1:7"), request).success();
    let end = "Content-Length: 1000000000000\r\nConnection: close\r\n\r\n";
    assert!(outcome.text().ends_with(end), "{}", outcome.text());
}

#[test]
fn idle_and_unfinished_requests_time_out() {
    let link = Link::new();
    let _server = link.serve("http --timeout 1s");
    for (request, expected) in [(get("/"), "200"), ("GET / HT".into(), "408")] {
        let mut client = Process::spawn(&mut link.connect("10.0.0.1:7 --stdin-wait 0"));
        let mut stdin = client.stdin();
        stdin.write_all(request.as_bytes()).unwrap();
        assert_eq!(statuses(client.finish().success().text()), [expected]);
    }
}

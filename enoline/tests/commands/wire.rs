//! What can be seen, and what can be done, between two af_packet ends.

use crate::support::middlebox::{Middlebox, Segment};
use crate::support::network::{Capture, Path};
use crate::support::process::{Outcome, Process, run};
use crate::support::{contains, wait_until};

const SECRET: &str = "attack at dawn. ";
const ENO_OPTION: &str = "unknown-69";

fn message() -> String {
    SECRET.repeat(2000)
}

fn echo(path: &Path, flags: &str) -> Outcome {
    let server = "serve echo --listen 7 --device af_packet:eth0 --address 10.0.0.1/24";
    let _server = Process::serve(&mut path.server.enoline(server));
    let client = "connect 10.0.0.1:7 --device af_packet:eth0 --address 10.0.0.2/24";
    run(
        &mut path.client.enoline(&format!("{client} {flags}")),
        message().as_bytes(),
    )
}

fn captured_echo(flags: &str) -> Capture {
    let path = Path::bridged();
    let capture = path.middle.capture("to-client");
    assert!(echo(&path, flags).success().text() == message());
    wait_until("the capture has the server's FIN", || {
        !capture
            .lines("src port 7 and tcp[tcpflags] & tcp-fin != 0")
            .is_empty()
    });
    assert!(capture.bytes().len() > 2 * message().len());
    capture
}

/// Lets `alter` at the server's data from its fifth large segment on.
fn attacked_echo(mut alter: impl FnMut(&mut Segment) -> bool + Send + 'static) -> Outcome {
    let path = Path::new();
    let mut large = 0;
    let _middlebox = Middlebox::start(&path, move |segment| {
        large += usize::from(segment.payload().len() > 1000);
        large < 5 || alter(segment)
    });
    let outcome = echo(&path, "");
    assert!(outcome.stdout.len() < message().len() && message().starts_with(outcome.text()));
    outcome
}

#[test]
fn a_capture_shows_eno_and_no_plaintext() {
    let capture = captured_echo("");
    let syns = capture.lines("tcp[tcpflags] & tcp-syn != 0");
    assert!(
        syns.len() >= 2 && syns.iter().all(|syn| syn.contains(ENO_OPTION)),
        "{syns:?}"
    );
    assert!(!contains(&capture.bytes(), SECRET));
}

#[test]
fn a_capture_shows_the_plaintext_with_encryption_off() {
    let capture = captured_echo("--encryption off");
    assert!(!capture.lines("tcp").concat().contains(ENO_OPTION));
    assert!(contains(&capture.bytes(), SECRET));
}

#[test]
fn a_flipped_bit_is_an_error_and_is_never_delivered() {
    let flip = |segment: &mut Segment| {
        segment
            .payload()
            .iter_mut()
            .skip(100)
            .take(1)
            .for_each(|byte| *byte ^= 1);
        true
    };
    attacked_echo(flip).failure("altered");
}

#[test]
fn a_forged_end_of_stream_is_an_error() {
    let mut is_first = true;
    let cut = move |segment: &mut Segment| {
        segment.turn_into_fin();
        std::mem::take(&mut is_first)
    };
    attacked_echo(cut).failure("cut short");
}

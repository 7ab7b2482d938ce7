//! `enoline demo`.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStdout, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::{TempDir, tempdir};
use twox_hash::XxHash3_64;

use crate::support::process::{ENOLINE, Process, command, enoline, is_running, run};
use crate::support::{noise, wait_until};

/// A demo that is sending from a stdin that stays silent.
struct Running {
    sender: Process,
    receiver: u32,
    temporary: TempDir,
    _stdout: BufReader<ChildStdout>,
}

impl Running {
    fn start() -> Self {
        let temporary = tempdir().unwrap();
        let mut sender = Process::spawn(enoline("demo -").env("TMPDIR", temporary.path()));
        let mut stdout = BufReader::new(sender.stdout());
        let lines = (&mut stdout).lines().map(Result::unwrap);
        let text: String = lines
            .take_while(|line| !line.starts_with("Sending"))
            .collect();
        let pid = text
            .rsplit("pid ")
            .next()
            .and_then(|rest| rest.split(',').next());
        assert!(!is_empty(&temporary));
        Self {
            sender,
            receiver: pid.unwrap().parse().unwrap(),
            temporary,
            _stdout: stdout,
        }
    }
}

fn is_empty(directory: &TempDir) -> bool {
    fs::read_dir(directory).unwrap().next().is_none()
}

/// Runs a copy of the program as nobody, since the original may lie where only root can go.
fn unprivileged(directory: &TempDir) -> Command {
    if !rustix::process::getuid().is_root() {
        return command(ENOLINE);
    }
    let copy = directory.path().join("enoline");
    // Another process copies, so that no child of ours inherits the file open for writing.
    run(command("cp").arg(ENOLINE).arg(&copy), b"").success();
    fs::set_permissions(directory, Permissions::from_mode(0o755)).unwrap();
    let mut command = command("setpriv");
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "--pdeathsig=KILL",
    ]);
    command.arg(copy);
    command
}

#[test]
fn an_unprivileged_user_sees_both_ends_agree() {
    let directory = tempdir().unwrap();
    let outcome = run(
        unprivileged(&directory).args(["demo", "--size", "64MiB"]),
        b"",
    )
    .success();
    let text = outcome.text();
    let ids: Vec<_> = text
        .split_whitespace()
        .filter(|word| word.len() == 66)
        .collect();
    assert!(ids.len() == 2 && ids[0] == ids[1], "{text}");
    for part in [
        "role A, X25519",
        "role B, X25519",
        "67,108,864 bytes",
        "b/s encrypted",
    ] {
        assert!(text.contains(part), "{text}");
    }
    assert!(outcome.stderr.contains("100%") && !outcome.stderr.contains('\u{1b}'));
}

#[test]
fn files_and_pipes_of_any_length_arrive_with_their_own_hash() {
    let directory = tempdir().unwrap();
    let file = directory.path().join("a file");
    for (flags, len) in [
        ("", 0),
        ("--encryption off --file", 3_000_001),
        ("/dev/stdin", 70_000),
    ] {
        let data = noise(6, len);
        fs::write(&file, &data).unwrap();
        let mut demo = enoline(&format!("demo {flags}"));
        demo.args((flags != "/dev/stdin").then_some(&file));
        let outcome = run(&mut demo, &data).success();
        let hash = format!("{:016x}", XxHash3_64::oneshot(&data));
        assert_eq!(
            outcome.text().matches(&hash).count(),
            2,
            "{}",
            outcome.text()
        );
    }
}

#[test]
fn what_cannot_be_read_is_refused_before_anything_starts() {
    let directory = tempdir().unwrap();
    let locked = directory.path().join("locked");
    fs::write(&locked, "x").unwrap();
    fs::set_permissions(&locked, Permissions::from_mode(0o000)).unwrap();
    for (path, cause) in [
        (directory.path().join("missing"), "no such file"),
        (directory.path().into(), "it is a directory"),
        (locked, "permission denied"),
    ] {
        let outcome = run(unprivileged(&directory).arg("demo").arg(path), b"").failure(cause);
        assert_eq!(outcome.text(), "");
    }
}

#[test]
fn a_signal_leaves_no_process_or_file() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let demo = Running::start();
        assert_eq!(
            demo.sender.stop(signal).status.signal(),
            Some(signal.as_raw())
        );
        assert!(!is_running(demo.receiver) && is_empty(&demo.temporary));
    }
}

#[test]
fn a_signal_during_start_up_leaves_no_file() {
    let temporary = tempdir().unwrap();
    let sender = Process::spawn(enoline("demo -").env("TMPDIR", temporary.path()));
    wait_until("the directory is made", || !is_empty(&temporary));
    assert!(!sender.stop(Signal::INT).stderr.contains("error"));
    assert!(is_empty(&temporary));
}

#[test]
fn the_receiver_cleans_up_after_a_killed_sender() {
    let demo = Running::start();
    demo.sender.stop(Signal::KILL);
    wait_until("the receiver ends", || !is_running(demo.receiver));
    assert!(is_empty(&demo.temporary));
}

#[test]
fn a_killed_receiver_is_an_error() {
    let demo = Running::start();
    kill_process(Pid::from_raw(demo.receiver as i32).unwrap(), Signal::KILL).unwrap();
    demo.sender.finish().failure("receiver");
    assert!(is_empty(&demo.temporary));
}

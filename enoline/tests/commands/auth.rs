//! `keygen`, and `serve` and `connect` with its keys and with OpenSSH's.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use crate::support::link::Link;
use crate::support::process::{Outcome, Process, command, enoline, run};

/// Runs `command` where the keys are.
fn beside(link: &Link, mut command: Command) -> Outcome {
    run(command.current_dir(&link.directory), b"hello")
}

fn keygen(link: &Link, words: &str) -> Outcome {
    beside(link, enoline(&format!("keygen {words}")))
}

fn ssh_keygen(link: &Link, words: &str) -> String {
    let mut ssh_keygen = command("ssh-keygen");
    ssh_keygen.args(words.split(' '));
    beside(link, ssh_keygen).success().text().to_owned()
}

fn fingerprint(link: &Link, name: &str) -> String {
    let line = ssh_keygen(link, &format!("-l -f {name}"));
    line.split(' ').nth(1).unwrap().to_owned()
}

fn serve(link: &Link, flags: &str) -> Process {
    let mut server = link.server(&format!("echo {flags}"));
    Process::serve(server.current_dir(&link.directory))
}

fn connect(link: &Link, flags: &str) -> Outcome {
    beside(link, link.connect(&format!("10.0.0.1:7 {flags}")))
}

#[test]
fn keygen_keeps_secrets_private_and_overwrites_nothing() {
    let link = Link::new();
    let path = |name| link.directory.path().join(name);
    for (flag, name) in [("--psk", "shared"), ("--identity", "own.key")] {
        keygen(&link, &format!("{flag} {name}")).success();
        let mode = fs::metadata(path(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
        let before = fs::read(path(name)).unwrap();
        keygen(&link, &format!("{flag} {name}")).failure("it exists");
        assert_eq!(fs::read(path(name)).unwrap(), before);
    }
    let public = fs::read_to_string(path("own.key.pub")).unwrap();
    assert_eq!(ssh_keygen(&link, "-y -f own.key").trim(), public.trim());
    fs::remove_file(path("own.key")).unwrap();
    keygen(&link, "--identity own.key").failure("own.key.pub");
    assert!(!path("own.key").exists());
}

#[test]
fn only_the_same_shared_key_gets_an_echo() {
    let link = Link::new();
    keygen(&link, "--psk right").success();
    keygen(&link, "--psk wrong").success();
    let _server = serve(&link, "--psk right");
    let outcome = connect(&link, "--psk right").success();
    assert!(outcome.text() == "hello" && outcome.stderr.contains("peer's identity: psk"));
    for (flags, cause) in [("--psk wrong", "key differs"), ("", "or authentication")] {
        assert_eq!(connect(&link, flags).failure(cause).text(), "");
    }
}

#[test]
fn keys_from_ssh_keygen_authenticate_both_ends() {
    let link = Link::new();
    for (kind, name) in [("ed25519", "server"), ("ed25519", "client"), ("ecdsa", "e")] {
        ssh_keygen(&link, &format!("-q -t {kind} -N  -f {name}"));
    }
    let path = |name| link.directory.path().join(name);
    let lines = ["e.pub", "client.pub"].map(|name| fs::read(path(name)).unwrap());
    fs::write(path("authorized_keys"), lines.concat()).unwrap();
    let mut server = serve(&link, "--identity server --trust authorized_keys");
    server.wait_for("line 1 is skipped");
    let outcome = connect(&link, "--identity client --trust server.pub").success();
    assert_eq!(outcome.text(), "hello");
    assert!(outcome.stderr.contains(&fingerprint(&link, "server")));
    connect(&link, "--identity client --trust client.pub").failure("key is not trusted");
    connect(&link, "--identity server").failure("does not trust this end's key");
}

#[test]
fn a_reload_that_empties_the_trust_shuts_a_client_out() {
    let link = Link::new();
    keygen(&link, "--identity client").success();
    let file = link.directory.path().join("enoline.toml");
    let port = format!("device = 'vhost:{}'", link.socket().display());
    let service = "kind = 'echo'\nlisten = 7\ntrust = 'client.pub'";
    let text =
        format!("version = 1\n[[port]]\n{port}\naddress = '10.0.0.1/24'\n[[service]]\n{service}");
    fs::write(&file, text).unwrap();
    let mut server = Process::serve(enoline("run --config").arg(&file));
    connect(&link, "--identity client").success();
    fs::write(link.directory.path().join("client.pub"), "").unwrap();
    server.signal(Signal::HUP);
    server.wait_for("reloaded");
    connect(&link, "--identity client").failure("does not trust this end's key");
}

#[test]
fn an_unusable_key_file_stops_the_start_with_its_cause() {
    let link = Link::new();
    ssh_keygen(&link, "-q -t ed25519 -a 1 -N passphrase -f locked");
    ssh_keygen(&link, "-q -t ecdsa -N  -f ecdsa");
    keygen(&link, "--psk shared").success();
    fs::write(link.directory.path().join("short"), "ab".repeat(31)).unwrap();
    for (flags, cause) in [
        ("--identity locked", "has a passphrase"),
        ("--identity ecdsa", "not Ed25519"),
        ("--identity locked.pub", "this is a public key"),
        ("--trust locked", "this is a private key"),
        ("--trust absent", "\"absent\": No such file"),
        ("--psk short", "has 31 bytes"),
        ("--psk /dev/zero", "larger than 16 MiB"),
        ("--psk shared --encryption off", "with encryption off"),
    ] {
        beside(&link, link.server(&format!("echo {flags}"))).failure(cause);
    }
}

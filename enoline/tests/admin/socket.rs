//! Where the admin socket is, and who may use it.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread;

use rustix::process::{Signal, Uid};
use rustix::thread::set_thread_res_uid;

use crate::bed::Bed;
use crate::support::link::Link;
use crate::support::process::{ENOLINE, Process, RUNTIME_DIR, command, run};

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// The answer that the user `nobody` gets.
fn ask_as_nobody(socket: &Path) -> std::io::Result<String> {
    let ask = || {
        let nobody = Uid::from_raw(65_534);
        set_thread_res_uid(nobody, nobody, nobody).expect("run this test as root");
        let mut answer = String::new();
        UnixStream::connect(socket)?.read_to_string(&mut answer)?;
        Ok(answer)
    };
    thread::scope(|scope| scope.spawn(ask).join().unwrap())
}

#[test]
fn another_user_is_kept_out_even_if_the_modes_are_opened() {
    let bed = Bed::new();
    let server = bed.serve("");
    let socket = bed.socket_of(&server);
    assert_eq!((mode(&bed.file("run")), mode(&socket)), (0o700, 0o600));
    set_mode(&bed.file(""), 0o755);
    set_mode(&bed.file("run"), 0o755);
    let error = ask_as_nobody(&socket).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::PermissionDenied);
    set_mode(&socket, 0o666);
    let answer = ask_as_nobody(&socket).unwrap();
    assert!(answer.contains("only the process's own user"), "{answer}");
}

#[test]
fn root_finds_a_process_under_run_with_no_flag() {
    let bed = Bed::new();
    let script = "mount -t tmpfs none /run && exec \"$@\"";
    let mut server = command("unshare");
    server.args(["--mount", "sh", "-c", script, "sh"]);
    let words = bed.link.server("echo");
    let mut status = command("nsenter");
    for command in [&mut server, &mut status] {
        command.env_remove(RUNTIME_DIR).env("TMPDIR", bed.file(""));
        command.env_remove("XDG_RUNTIME_DIR");
    }
    let server = Process::serve(server.arg(words.get_program()).args(words.get_args()));
    let pid = server.pid();
    assert!(Path::new(&format!("/proc/{pid}/root/run/enoline/{pid}.sock")).exists());
    status.arg(format!("--mount=/proc/{pid}/ns/mnt"));
    let outcome = run(status.args([ENOLINE, "status", "-n0"]), b"").success();
    assert!(outcome.text().contains(&format!("pid {pid},")));
}

#[test]
fn several_processes_are_listed_and_a_dead_one_is_swept_away() {
    let (bed, other) = (Bed::new(), Link::new());
    bed.run("status").failure("no running process");
    let first = bed.serve("");
    let second = || Process::serve(other.server("echo").env(RUNTIME_DIR, bed.file("run")));
    let doomed = second();
    let list = bed.run("status").success();
    for server in [&first, &doomed] {
        let pid = server.pid();
        assert!(list.text().contains(&format!("\n{pid:<9}serve")));
        let outcome = bed.run(&format!("status -n0 --pid {pid}")).success();
        assert!(outcome.text().contains(&format!("pid {pid},")));
    }
    bed.run("flush").failure("choose one with --pid");

    let stale = bed.socket_of(&doomed);
    doomed.stop(Signal::KILL);
    assert!(stale.exists());
    bed.status_with("/pid", first.pid());
    second().stop(Signal::TERM).success();
    first.stop(Signal::INT).success();
    assert_eq!(fs::read_dir(bed.file("run")).unwrap().count(), 0);
}

#[test]
fn containers_with_the_same_pid_share_a_directory_and_answer_their_host() {
    let bed = Bed::new();
    let links = [Link::new(), Link::new()];
    let _servers = links.each_ref().map(|link| {
        let (mut container, server) = (command("unshare"), link.server("echo"));
        container.args(["--pid", "--kill-child", ENOLINE]);
        container.args(server.get_args().skip_while(|word| *word != "serve"));
        Process::serve(container.env(RUNTIME_DIR, bed.file("run")))
    });
    for name in ["run/1.sock", "run/1-1.sock"] {
        let words = format!("flush --admin {}", bed.file(name).display());
        bed.run(&words).success();
    }
}

#[test]
fn a_given_path_replaces_only_a_dead_socket() {
    let (bed, other) = (Bed::new(), Link::new());
    let path = bed.file("admin");
    let flag = format!("--admin {}", path.display());
    let refused = |cause| run(&mut other.server(&format!("echo {flag}")), b"").failure(cause);
    fs::write(&path, "precious").unwrap();
    refused("a file is in the way");
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    fs::remove_file(&path).unwrap();
    let listener = UnixListener::bind(&path).unwrap();
    refused("another program is using it");
    drop(listener);
    fs::remove_file(&path).unwrap();

    bed.serve(&flag).stop(Signal::KILL);
    bed.run(&format!("flush {flag}"))
        .failure("no process listens");
    let _server = bed.serve(&flag);
    refused("another process is using it");
    bed.run(&format!("flush {flag}")).success();
}

#[test]
fn a_directory_that_others_can_write_to_is_not_used() {
    let bed = Bed::new();
    fs::create_dir(bed.file("run")).unwrap();
    set_mode(&bed.file("run"), 0o777);
    let stderr = bed.serve("").stop(Signal::TERM).success().stderr;
    assert!(stderr.contains("there is no admin socket"), "{stderr}");
    assert!(!bed.serve("--no-admin").stderr().contains("admin"));
    assert_eq!(fs::read_dir(bed.file("run")).unwrap().count(), 0);
}

#[test]
fn a_silent_or_garbled_client_does_not_keep_others_out() {
    let bed = Bed::new();
    let server = bed.serve("");
    let connect = || UnixStream::connect(bed.socket_of(&server)).unwrap();
    let _silent = connect();
    for request in [b"status\n".to_vec(), vec![b'['; 64 << 10]] {
        let (mut stream, mut answer) = (connect(), String::new());
        stream.write_all(&request).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.contains("cannot read the request"), "{answer}");
    }
    bed.status_with("/pid", server.pid());
}

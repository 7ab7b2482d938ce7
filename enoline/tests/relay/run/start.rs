use std::io::{self, Read};
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::{fs, thread};

use rustix::fs::{CWD, Mode, OFlags, fcntl_setfl, mkfifoat};

use super::*;
use crate::bed::{accept, read_all};
use crate::support::link::Link;
use crate::support::process::{ENOLINE, enoline, run};

#[test]
fn the_example_works_as_its_comment_says() {
    let link = Link::new();
    let example = run(&mut enoline("config example"), b"").success();
    assert!(example.text().contains("\"vhost:/tmp/enoline-link\""));
    let file = link.directory.path().join("enoline.toml");
    fs::write(&file, example.text().replace("/tmp/enoline-link", "link")).unwrap();

    let server = Process::serve(enoline("run --config").arg(&file));
    let client = run(&mut link.connect("10.0.0.1:7"), b"hello").success();
    assert_eq!((client.text(), client.session_id().len()), ("hello", 66));
    // Checking leaves the running process's device alone.
    let checked = run(enoline("config check").arg(&file), b"").success();
    assert!(checked.text().contains(link.socket().to_str().unwrap()));
    let stderr = server.stop(Signal::TERM).success().stderr;
    assert!(
        !stderr.contains("warning") && !link.socket().exists(),
        "{stderr}"
    );
}

#[test]
fn one_process_runs_every_kind_of_listener_on_the_ports_that_each_names() {
    let (bed, link) = (Bed::new(), Link::new());
    let (backend, far) = (bed.backend(9000), far_end(&bed));
    let cpus = enoline_dataplane::allowed_cpus().unwrap();
    let (proxy, tunnel, socket) = (proxy(9000), tunnel(8000), link.socket());
    let text = format!(
        "{PORT}name = 'wire'\ncores = {}
         [[port]]\nname = 'link'\ndevice = 'vhost:{}'\naddress = '10.0.0.1/24'\ncores = {}
         {ECHO}{proxy}port = 'wire'\n{tunnel}port = 'wire'
         [[service]]\nkind = 'discard'\nlisten = 9\nport = 'wire'
         [[service]]\nkind = 'http'\nlisten = 81\nport = 'wire'
         [[service]]\nkind = 'echo'\nlisten = 80\nport = 'link'",
        cpus[0],
        socket.display(),
        cpus[1]
    );
    let server = Server::start(&bed, &text);

    // Each round's sockets get indices that another kind had in the last.
    for round in 0..3 {
        let mut streams = [7, 9, 80, 81];
        streams.rotate_left(round);
        let mut streams = streams.map(|port| server.dial(port));
        streams.rotate_right(round);
        let [echo, mut discard, proxied, mut http] = streams;
        assert_echoes(&echo);
        assert_joined(&proxied, &accept(&backend));
        assert_joined(&dial(&bed.path.server, "127.0.0.1:8000"), &accept(&far));
        discard.write_all(b"nothing").unwrap();
        discard.shutdown(Shutdown::Write).unwrap();
        assert_eq!(read_all(discard), b"");
        http.write_all(b"GET /bytes/3 HTTP/1.0\r\n\r\n").unwrap();
        assert!(read_all(http).ends_with(b"\r\n\r\n012"));
    }
    let echoed = run(&mut link.connect("10.0.0.1:80"), b"echo").success();
    assert_eq!(echoed.text(), "echo");
    run(&mut link.connect("10.0.0.1:9"), b"").failure("refused");
}

#[test]
fn a_stderr_that_nobody_reads_stalls_nothing() {
    let bed = Bed::new();
    let backend = bed.backend(9000);
    let (_reader, mut full) = io::pipe().unwrap();
    fcntl_setfl(&full, OFlags::NONBLOCK).unwrap();
    while full.write(b"x").is_ok() {}
    fcntl_setfl(&full, OFlags::empty()).unwrap();
    let mut command = bed.path.server.command("sh -c");
    command
        .args([r#"exec "$0" run "$@" 2>&1"#, ENOLINE])
        .stdout(full);

    // The proxy has to tell of a backend that is down, and of a connection that it turns away.
    let text = format!("{PORT}{ECHO}[[proxy]]\nlisten = 80\nto = '127.0.0.1:9001'\n");
    let server = Server::start_by(&bed, &text, command);
    (0..3).for_each(|_| await_turned_away(&bed));
    assert_eq!(
        server.reload(&format!("{PORT}{ECHO}{}max-connections = 1", proxy(9000))),
        "serving"
    );
    let held = (server.dial(80), accept(&backend));
    await_turned_away(&bed);
    assert_joined(&held.0, &held.1);
    assert_echoes(&server.dial(7));
    server.process.signal(Signal::INT);
    server.process.finish().success();
}

#[test]
fn a_pipe_is_read_once_and_an_abstract_socket_is_notified() {
    let (bed, name) = (Bed::new(), "enoline");
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let manager = (bed.path.server).enter(|| UnixDatagram::bind_addr(&address).unwrap());
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = bed.path.server.enoline("run --config /dev/stdin");
    let mut process = Process::spawn(command.env("NOTIFY_SOCKET", format!("@{name}")));
    write!(process.stdin(), "{PORT}{ECHO}").unwrap();
    let server = Server {
        bed: &bed,
        process,
        manager,
    };
    assert!(server.state().starts_with("READY=1"));
    assert!(server.reload("").contains("it is a stream"));
    assert_echoes(&server.dial(7));
}

#[test]
fn an_endless_fifo_is_refused_and_a_mistake_gets_one_line() {
    let directory = tempfile::tempdir().unwrap();
    let fifo = directory.path().join("fifo");
    mkfifoat(CWD, &fifo, Mode::RUSR | Mode::WUSR).unwrap();
    for words in ["config check", "run --config"] {
        let path = fifo.clone();
        let writer = thread::spawn(move || {
            let mut fifo = fs::File::create(path).unwrap();
            io::copy(&mut io::repeat(b'#').take(64 << 20), &mut fifo)
        });
        run(enoline(words).arg(&fifo), b"").failure("larger than 1 MiB");
        assert!(writer.join().unwrap().is_err(), "it read on");

        let outcome = run(
            enoline(words).arg("-"),
            b"\n\"verbos\\n\\u001b\" = true\n[[port]]",
        );
        let outcome = outcome.failure("stdin:2: unknown key `verbos\\n\\u{1b}`");
        assert!(outcome.stderr.ends_with("`verbose`\n") && outcome.stdout.is_empty());
    }
}

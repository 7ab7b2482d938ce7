use std::io::Read;
use std::net::Shutdown;

use super::*;
use crate::bed::{accept, read_all};
use crate::support::http_body;

/// The status line of `GET /ready`.
fn readiness(bed: &Bed) -> String {
    let mut stream = dial(&bed.path.server, "127.0.0.1:9469");
    stream.write_all(b"GET /ready HTTP/1.0\r\n\r\n").unwrap();
    String::from_utf8_lossy(&read::<12>(stream)[9..]).into()
}

#[test]
fn sigterm_fails_readiness_and_goes_on_accepting_until_another_signal() {
    for second in [Signal::TERM, Signal::INT] {
        let bed = Bed::new();
        let server = Server::start(&bed, &format!("metrics = 9469\n{PORT}{ECHO}"));
        wait_until("it is ready", || readiness(&bed) == "200");
        let text = format!("metrics = 9469\ndrain-delay = '1h'\n{PORT}{ECHO}");
        assert_eq!(server.reload(&text), "serving");
        server.terminate();
        assert_eq!(readiness(&bed), "503");
        server.process.signal(Signal::HUP);
        let client = server.dial(7);
        assert_echoes(&client);
        server.process.stop(second).success();
        await_reset(&client);
    }
}

#[test]
fn a_drain_refuses_new_connections_and_ends_with_the_last_open_one() {
    let bed = Bed::new();
    let backend = bed.backend(9000);
    let (proxy, tunnel) = (proxy(9000), tunnel(8000));
    let text = format!("drain-delay = '50ms'\ndrain-timeout = '1h'\n{PORT}{ECHO}{tunnel}{proxy}");
    let mut server = Server::start(&bed, &(text + "access-log = 'log'"));
    let (echo, client, served) = (server.dial(7), server.dial(80), accept(&backend));
    assert_echoes(&echo);
    server.terminate();
    server.process.wait_for("draining for up to 1h");
    assert!(server.refuses(7) && server.refuses(80));
    assert!(is_refused(&bed.path.server, "127.0.0.1:8000"));

    assert_joined(&client, &served);
    drop(served);
    assert_eq!(read_all(client), b"");
    assert_eq!(bed.log("log", 1)[0]["close"], "clean");
    assert_echoes(&echo);
    echo.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_all(echo), b"");
    assert!(
        !server
            .process
            .finish()
            .success()
            .stderr
            .contains("time is up")
    );
}

#[test]
fn http_finishes_its_responses_and_does_not_wait_for_idle_clients() {
    const LEN: usize = 4 << 20;
    let bed = Bed::new();
    let http = "[[service]]\nkind = 'http'\nlisten = 80\ntimeout = '1h'";
    let mut server = Server::start(&bed, &format!("drain-timeout = '1h'\n{PORT}{http}"));
    let [mut late, mut idle, mut slow] = [(); 3].map(|()| server.dial(80));
    let request = |len| format!("GET /bytes/{len} HTTP/1.1\r\nHost: a\r\n\r\n");
    for (stream, len) in [(&mut idle, 1), (&mut slow, LEN)] {
        stream.write_all(request(len).as_bytes()).unwrap();
        stream.read_exact(&mut [0]).unwrap();
    }
    server.terminate();
    server.process.wait_for("draining");
    assert!(read_all(&idle).ends_with(b"\r\n\r\n0"));
    late.write_all(request(2).as_bytes()).unwrap();
    let response = String::from_utf8(read_all(late)).unwrap();
    assert!(response.contains("Connection: close\r\n") && response.ends_with("01"));
    assert!(read_all(&slow).ends_with(&http_body(LEN)));
    server.process.finish().success();
}

#[test]
fn the_deadline_resets_what_is_left_with_flags_as_with_a_file() {
    let bed = Bed::new();
    let backend = bed.backend(9000);
    let proxy = bed.proxy("--to 127.0.0.1:9000 --health-interval 0 --drain-timeout 100ms");
    let (client, served) = (bed.dial_plain(), accept(&backend));
    assert_joined(&client, &served);
    assert!(
        proxy
            .stop(Signal::TERM)
            .success()
            .stderr
            .contains("time is up")
    );
    [client, served].iter().for_each(await_reset);
    assert_eq!(bed.log("proxy", 1)[0]["close"], "stopped");
}

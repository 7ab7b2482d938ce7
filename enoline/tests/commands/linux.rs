//! Linux as the peer, over af_packet on a veth pair with its default offloads.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use crate::support::network::Namespace;
use crate::support::process::Process;
use crate::support::{PATIENCE, http_body, noise, wait_until};

const PORT_FLAGS: &str = "--device af_packet:eth0 --address 10.0.0.1/24 --address fd00::1/64";
const SIZE: usize = 100_000_000;

/// We are 10.0.0.1 and fd00::1; Linux is 10.0.0.2 and fd00::2.
struct Pair {
    ours: Namespace,
    linux: Namespace,
}

impl Pair {
    fn new() -> Self {
        let (ours, linux) = (Namespace::new(), Namespace::new());
        ours.join("eth0", &linux, "eth0");
        linux.run("ip address add 10.0.0.2/24 dev eth0");
        linux.run("ip address add fd00::2/64 dev eth0 nodad");
        Self { ours, linux }
    }

    fn serve(&self, service: &str) -> Process {
        Process::serve(
            &mut self
                .ours
                .enoline(&format!("serve {service} --listen 80 {PORT_FLAGS}")),
        )
    }

    fn dial(&self) -> TcpStream {
        patient(
            self.linux
                .enter(|| TcpStream::connect("10.0.0.1:80").unwrap()),
        )
    }

    /// Starts `enoline connect`, and gives Linux's end of its connection.
    fn accept(&self, flags: &str) -> (Process, TcpStream) {
        let listener = self
            .linux
            .enter(|| TcpListener::bind("10.0.0.2:80").unwrap());
        let words = format!("connect 10.0.0.2:80 {PORT_FLAGS} {flags}");
        let mut client = Process::spawn(&mut self.ours.enoline(&words));
        client.wait_for("not encrypted");
        (client, patient(listener.accept().unwrap().0))
    }
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn curl_fetches_100_mb_in_plain_tcp_and_keeps_the_connection() {
    let pair = Pair::new();
    let _server = pair.serve("http");
    let curl = "curl -q --noproxy * -fsSg";
    let fetched = pair
        .linux
        .run(&format!("{curl} http://10.0.0.1/bytes/{SIZE}"));
    assert!(fetched.stdout == http_body(SIZE));
    let urls = "http://[fd00::1]/ http://[fd00::1]/session";
    let session = pair
        .linux
        .run(&format!("{curl} -w %{{num_connects}} {urls}"));
    assert!(
        session.text().ends_with("\"reason\":\"not_offered\"}\n0"),
        "{}",
        session.text()
    );
}

#[test]
fn connect_fetches_100_mb_from_linux_in_plain_tcp() {
    let pair = Pair::new();
    let (mut client, mut server) = pair.accept("");
    drop(client.stdin());
    let data = noise(4, SIZE);
    thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || server.write_all(data));
        assert!(client.finish().success().stdout == *data);
    });
}

#[test]
fn ping_is_answered_in_both_families() {
    let pair = Pair::new();
    let _server = pair.serve("discard");
    for address in ["10.0.0.1", "fd00::1"] {
        let ping = pair.linux.run(&format!("ping -c 1 -w 60 {address}"));
        assert!(ping.text().contains(&format!("bytes from {address}")));
    }
}

#[test]
fn a_peer_that_has_ended_its_stream_still_gets_all_of_stdin() {
    let pair = Pair::new();
    let (mut client, mut server) = pair.accept("--stdin-wait forever");
    server.shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.stdout().read(&mut [0]).unwrap(), 0);
    let (data, mut stdin, mut received) = (noise(5, 8 << 20), client.stdin(), Vec::new());
    thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || stdin.write_all(data));
        server.read_to_end(&mut received).unwrap();
    });
    assert!(received == data);
    client.finish().success();
}

#[test]
fn a_stdin_that_never_ended_does_not_reach_the_peer_as_a_whole_stream() {
    let pair = Pair::new();
    let (client, mut server) = pair.accept("--stdin-wait 10ms");
    server.shutdown(Shutdown::Write).unwrap();
    assert!(client.finish().success().stderr.contains("stdin is silent"));
    let error = server.read(&mut [0]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn data_that_a_closed_peer_never_took_is_an_error() {
    let pair = Pair::new();
    let (mut client, server) = pair.accept("--stdin-wait forever");
    drop(server);
    assert_eq!(client.stdout().read(&mut [0]).unwrap(), 0);
    client.stdin().write_all(b"too late").unwrap();
    client.finish().failure("without taking all of ours");
}

#[test]
fn clients_that_stall_or_never_finish_do_not_starve_another() {
    let pair = Pair::new();
    let _server = pair.serve("http");
    let endless = || {
        let mut stream = pair.dial();
        stream
            .write_all(b"GET /bytes/1000000000000 HTTP/1.0\r\n\r\n")
            .unwrap();
        stream.read_exact(&mut [0; 1000]).unwrap();
        stream
    };
    let _stalled: Vec<_> = (0..32).map(|_| endless()).collect();
    let mut greedy = endless();
    thread::scope(|scope| {
        let modest = scope.spawn(|| {
            let (mut stream, mut response) = (pair.dial(), Vec::new());
            stream
                .write_all(b"GET /bytes/1000000 HTTP/1.0\r\n\r\n")
                .unwrap();
            stream.read_to_end(&mut response).unwrap();
            assert!(response.ends_with(&http_body(1_000_000)));
        });
        wait_until("the modest client is served", || {
            greedy.read_exact(&mut vec![0; 1 << 20]).unwrap();
            modest.is_finished()
        });
    });
}

//! The tunnel's ways in: SOCKS5, redirection, and a tap with NAT.

use std::fs;
use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::bed::{Bed, CURL, PROXY_PORT, accept, dial, read, read_all, read_to_reset};
use crate::support::http_body;
use crate::support::network::Namespace;
use crate::support::process::{ENOLINE, Process, run};

fn http_server(bed: &Bed) -> Process {
    let words = format!("serve http --listen 80 --encryption require {PROXY_PORT}");
    Process::serve(&mut bed.path.server.enoline(&words))
}

#[track_caller]
fn fetch(host: &Namespace, flags: &str, server: &str) {
    let mut curl = host.command(&format!("{CURL} {flags} http://{server}/bytes/100000"));
    curl.env_clear().env("PATH", std::env::var("PATH").unwrap());
    assert!(run(&mut curl, b"").success().stdout == http_body(100_000));
}

#[test]
fn socks5_takes_names_and_addresses_of_both_families() {
    let bed = Bed::new();
    let _programs = (http_server(&bed), bed.tunnel("--socks5 1080"));
    for (index, server) in ["four.test", "six.test", "10.0.0.1", "[fd00::1]"]
        .iter()
        .enumerate()
    {
        fetch(&bed.path.client, "--socks5-hostname 127.0.0.1:1080", server);
        assert_eq!(
            bed.log("tunnel", index + 1)[index]["backend"],
            format!("{server}:80")
        );
    }
    let listeners = bed.path.client.run("ss --no-header -ltn");
    let is_loopback = |line: &str| line.contains("127.0.0.1:") || line.contains("[::1]:");
    assert!(listeners.text().lines().map(is_loopback).eq([true; 4]));
}

#[test]
fn socks5_gives_each_failure_its_reply_and_passes_on_early_data() {
    let bed = Bed::new();
    let _programs = (
        http_server(&bed),
        bed.tunnel("--socks5 1080 --connect-timeout 2s"),
    );
    let silent = dial(&bed.path.client, "127.0.0.1:1080");
    let ask = |request: &[u8]| {
        let mut stream = dial(&bed.path.client, "127.0.0.1:1080");
        stream
            .write_all(&[b"\x05\x01\0", request].concat())
            .unwrap();
        let reply: [u8; 12] = read(&stream);
        assert_eq!(reply[..3], [5, 0, 5]);
        (reply[3], read_all(stream))
    };
    for (request, code) in [
        (&b"\x05\x01\0\x01\xc0\0\x02\x01\0\x50"[..], 3),
        (b"\x05\x01\0\x03\x09none.test\0\x50", 4),
        (b"\x05\x01\0\x01\x0a\0\0\x09\0\x50", 4),
        (b"\x05\x01\0\x01\x0a\0\0\x01\0\x51", 5),
        (b"\x05\x03\0\x01\x0a\0\0\x01\0\x50", 7),
        (b"\x05\x01\0\x07", 8),
    ] {
        assert_eq!(ask(request), (code, Vec::new()));
    }
    let (code, page) = ask(b"\x05\x01\0\x01\x0a\0\0\x01\0\x50GET /bytes/9 HTTP/1.0\r\n\r\n");
    assert!(code == 0 && page.ends_with(&http_body(9)));
    read_to_reset(silent);
}

#[test]
fn redirected_connections_of_both_families_reach_their_own_destinations() {
    let bed = Bed::new();
    let (client, _server) = (&bed.path.client, http_server(&bed));
    client.run("ip address add 10.0.0.4/24 dev eth0");
    client.run("ip address add fd00::4/64 dev eth0 nodad");
    let rules = "table inet test { chain out { type nat hook output priority -100; \
                 tcp dport 80 redirect to :8547; }; }\n";
    run(&mut client.command("nft -f -"), rules.as_bytes()).success();
    let _tunnel = bed.tunnel("--transparent");
    fetch(client, "", "10.0.0.1");
    fetch(client, "", "[fd00::1]");
    bed.log("tunnel", 2);
    // The reset may come before the connect returns.
    let direct = client.enter(|| TcpStream::connect("127.0.0.1:8547"));
    direct
        .into_iter()
        .for_each(|stream| drop(read_to_reset(stream)));
    assert_eq!(bed.log("tunnel", 3)[2]["close"], "not_redirected");
}

#[test]
fn callers_wait_while_descriptors_have_run_out() {
    let bed = Bed::new();
    let far = bed
        .path
        .middle
        .enter(|| TcpListener::bind("10.0.0.3:7").unwrap());
    let mut tunnel = bed.tunnel("--from 8001 --to 10.0.0.3:7");
    let _first = (dial(&bed.path.client, "127.0.0.1:8001"), accept(&far));
    let pid = Pid::from_raw(tunnel.pid() as i32);
    let none = Rlimit {
        current: Some(3),
        ..rustix::process::getrlimit(Resource::Nofile)
    };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();
    assert_eq!(usual.current, usual.maximum);
    let waiting = dial(&bed.path.client, "127.0.0.1:8001");
    waiting.shutdown(Shutdown::Write).unwrap();
    tunnel.wait_for("ulimit -n");
    prlimit(pid, Resource::Nofile, usual).unwrap();
    assert_eq!(read_all(accept(&far)), b"");
}

#[test]
fn one_command_sets_up_a_tap_with_nat_and_undoes_it_however_the_tunnel_ends() {
    let bed = Bed::new();
    let (host, _server) = (&bed.path.client, http_server(&bed));
    host.run("ip address add 10.0.0.2/24 dev eth0");
    host.enter(|| fs::write("/proc/sys/net/ipv4/ip_forward", "0").unwrap());
    let state = || {
        let commands = [
            "nft list ruleset",
            "ip -4 -brief address",
            "grep -r . /proc/sys/net/ipv4/conf",
        ];
        commands.map(|words| host.run(words).text().to_owned())
    };
    let before = state();
    for is_killed in [false, true] {
        let mut command = host.command("");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/tunnel"));
        command.args(["--socks5", "1080", "--redirect", "10.0.0.0/24"]);
        let mut script = Process::spawn(command.env("ENOLINE", ENOLINE));
        script.wait_for("NAT is ready");
        script.wait_for("listening on");
        fetch(host, "--socks5 127.0.0.1:1080", "10.0.0.1");
        fetch(host, "", "10.0.0.1");
        if is_killed {
            let children = format!("pgrep --parent {}", script.pid());
            let tunnel = Pid::from_raw(host.run(&children).text().trim().parse().unwrap());
            rustix::process::kill_process(tunnel.unwrap(), Signal::KILL).unwrap();
            assert!(!script.finish().status.success());
        } else {
            script.stop(Signal::TERM).success();
        }
        assert_eq!(state(), before);
    }
}

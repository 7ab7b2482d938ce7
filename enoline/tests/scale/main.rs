//! Instances behind routers, balancers and their own firewall, in network namespaces. Needs root.

mod ecmp;
mod firewall;
#[path = "../support/mod.rs"]
mod support;
mod wrapped;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use enoline_testbed::{Cluster, Family, Namespace, stream};
use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::Value;

use crate::support::process::{ENOLINE, Process, command};

/// Starts `enoline WORDS` on `host`, and waits until it listens.
fn start(host: &Namespace, words: &str) -> Process {
    let mut command = command("nsenter");
    command.arg(format!("--net={}", host.path()));
    command.arg(ENOLINE);
    Process::serve(command.args(words.split_whitespace()))
}

/// Starts `enoline serve WORDS` on port 80 of an instance.
fn serve(cluster: &Cluster, number: u8, words: &str) -> Process {
    let link = Cluster::instance_flags(number);
    let host = &cluster.instances[usize::from(number)];
    start(host, &format!("serve {words} --listen 80 {link} --verbose"))
}

/// A value for `--cores`.
fn two_cores() -> String {
    let allowed = sched_getaffinity(None).unwrap();
    let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let (first, second) = cpus.next().zip(cpus.next()).expect("this needs two CPUs");
    format!("{first},{second}")
}

fn service(family: Family) -> SocketAddr {
    (Cluster::service(family), 80).into()
}

/// A plain connection from Linux.
fn dial(cluster: &Cluster, to: SocketAddr) -> TcpStream {
    stream::connect(&cluster.client, to, "cubic").unwrap()
}

/// `enoline tunnel` on the client, which makes encrypted connections to the service addresses.
struct Tunnel(Process);

impl Tunnel {
    fn start(cluster: &Cluster) -> Self {
        let routes = Family::BOTH.map(|f| format!("--from {} --to {}", Self::door(f), service(f)));
        let (routes, link) = (routes.join(" "), Cluster::client_flags());
        let words = format!("tunnel {routes} {link} --encryption require --connect-timeout 2m");
        let mut tunnel = Self(start(&cluster.client, &words));
        tunnel.0.wait_for(&Self::door(Family::V6).to_string());
        tunnel
    }

    fn door(family: Family) -> SocketAddr {
        ([127, 0, 0, 1], 8000 + family as u16).into()
    }
}

/// What `serve http` says of this connection, which stays open.
fn session(mut connection: &TcpStream) -> io::Result<Value> {
    connection.write_all(b"GET /session HTTP/1.1\r\nHost: test\r\n\r\n")?;
    let (mut reader, mut head) = (BufReader::new(connection), String::new());
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let length = |line: &str| line.strip_prefix("content-length: ")?.parse().ok();
    let mut body = vec![0; head.to_lowercase().lines().find_map(length).unwrap()];
    reader.read_exact(&mut body)?;
    Ok(serde_json::from_slice(&body)?)
}

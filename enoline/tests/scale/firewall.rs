//! The firewall of a running process, changed by reloads.

use std::fs;
use std::path::PathBuf;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::process::Signal;
use tempfile::TempDir;

use super::*;
use crate::support::process::{enoline, run};
use crate::support::wait_until;

/// `enoline run` with an HTTP service, on two cores.
struct Guarded {
    process: Process,
    directory: TempDir,
    cluster: Cluster,
    reloads: usize,
}

impl Guarded {
    fn new(firewall: &str) -> Self {
        let (cluster, directory) = (Cluster::new(1).unwrap(), tempfile::tempdir().unwrap());
        cluster.spread(true).unwrap();
        let file = write_file(&directory, firewall);
        let words = format!("run --config {}", file.display());
        Self {
            process: start(&cluster.instances[0], &words),
            directory,
            cluster,
            reloads: 0,
        }
    }

    fn reload(&mut self, firewall: &str) {
        write_file(&self.directory, firewall);
        self.process.signal(Signal::HUP);
        self.reloads += 1;
        wait_until("it has reloaded", || {
            self.process.stderr().matches("reloaded\n").count() == self.reloads
        });
    }

    #[track_caller]
    fn admits(&self, family: Family) -> TcpStream {
        let connection = dial(&self.cluster, service(family));
        session(&connection).unwrap();
        connection
    }

    /// A SYN is counted as dropped for `reason`, and gets no answer.
    #[track_caller]
    fn ignores(&self, family: Family, reason: &str) {
        let name = format!("tcp.drops.{reason}");
        let before = self.counter(&name);
        let kind = [AddressFamily::INET, AddressFamily::INET6][family as usize];
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let open = || Ok(net::socket_with(kind, SocketType::STREAM, flags, None)?);
        let socket = self.cluster.client.enter(open).unwrap();
        let begun = net::connect(&socket, &service(family));
        assert_eq!(begun, Err(rustix::io::Errno::INPROGRESS));
        wait_until(&format!("{name} rises"), || self.counter(&name) > before);
        let socket = TcpStream::from(socket);
        assert!(socket.peer_addr().is_err() && socket.take_error().unwrap().is_none());
    }

    fn counter(&self, name: &str) -> u64 {
        let socket = self.directory.path().join("admin");
        let words = format!("status --json --interval 0 --admin {}", socket.display());
        let status = run(&mut enoline(&words), b"").success();
        let report: Value = serde_json::from_slice(&status.stdout).unwrap();
        report["counters"][name].as_u64().unwrap()
    }
}

fn write_file(directory: &TempDir, firewall: &str) -> PathBuf {
    let [v4, v6] = Family::BOTH.map(Cluster::service);
    let text = format!(
        "admin = 'admin'\n{firewall}\n\
         [[port]]\ndevice = 'af_packet:eth0'\ncores = '{}'\n\
         address = ['198.18.0.2/24', '2001:db8::2/64']\ngateway = ['198.18.0.1', '2001:db8::1']\n\
         service-address = ['{v4}', '{v6}']\n\
         [[service]]\nkind = 'http'\nlisten = 80\ntimeout = '10m'\n",
        two_cores()
    );
    let file = directory.path().join("enoline.toml");
    fs::write(&file, text).unwrap();
    file
}

#[test]
fn a_reload_reads_a_long_list_again_and_spares_the_open_connections_that_it_denies() {
    let mut server = Guarded::new("");
    let open = Family::BOTH.map(|family| server.admits(family));
    let others = (0..50_000).map(|n| format!("10.{}.{}.0/25\n", n / 256, n % 256));
    let (others, list) = (
        others.collect::<String>(),
        server.directory.path().join("list"),
    );
    for (denied, other) in [(Family::V4, Family::V6), (Family::V6, Family::V4)] {
        fs::write(
            &list,
            format!("{others}{}\n", Cluster::linux_client(denied)),
        )
        .unwrap();
        server.reload("deny-file = 'list'");
        server.ignores(denied, "denied");
        server.admits(other);
    }
    server.reload("allow = ['10.0.0.0/8']");
    for (family, connection) in Family::BOTH.into_iter().zip(&open) {
        server.ignores(family, "denied");
        session(connection).unwrap();
    }
}

#[test]
fn limits_hold_over_both_cores_and_count_what_was_open_before_them() {
    let mut server = Guarded::new("max-new-per-source = '12/24h'");
    let mut open: Vec<_> = (0..12).map(|_| server.admits(Family::V4)).collect();
    server.ignores(Family::V4, "source_rate_limit");

    server.reload("max-open-per-source = 13");
    open.push(server.admits(Family::V4));
    server.ignores(Family::V4, "source_open_limit");
    server.admits(Family::V6);
    open.pop();
    server.admits(Family::V4);
}

//! The two processes' files. Each reload changes what the process must rebuild.

use std::net::SocketAddr;

use crate::{Cluster, Family};

/// The server's echo service.
pub const ECHO: u16 = 7;
/// The server's proxy.
pub const PROXY: u16 = 8;
/// Linux's echo servers behind that proxy, on the loopback.
pub const BACKENDS: [u16; 2] = [9001, 9002];

/// A short keep-alive ends the connections whose resets were lost.
const KEEP_ALIVE: &str = "keep-alive = '12s'";

/// One of the client's tunnels.
#[derive(Clone, Copy)]
pub enum Tunnel {
    Fresh,
    Resumed,
    Proxied,
}

impl Tunnel {
    /// Where Linux connects to it.
    pub fn door(self, family: Family) -> SocketAddr {
        ([127, 0, 0, 1], 8000 + 10 * self as u16 + family as u16).into()
    }
}

/// Where the server is reached.
pub fn server_at(family: Family, port: u16) -> SocketAddr {
    (Cluster::instance(0, family), port).into()
}

/// The server's file after this many reloads.
pub fn server(reloads: usize) -> String {
    let port = port(&Cluster::instance_flags(0));
    let denied = (0..1000).map(|n| format!("'10.{}.{}.{}'", reloads % 256, n / 100, n % 100 * 2));
    let denied = denied.collect::<Vec<_>>().join(", ");
    let limits = [
        "max-open-per-source = 5000",
        "max-new-per-source = '5000/s'",
        "",
    ][reloads % 3];
    let cipher = ["AES-128-GCM", "ChaCha20-Poly1305", "AES-256-GCM"][reloads / 2 % 3];
    let backends = BACKENDS[..=reloads % 2].iter();
    let backends: Vec<_> = backends.map(|port| format!("127.0.0.1:{port}")).collect();
    let passing = 1000 + reloads % 1000;
    format!(
        "deny = [{denied}]\n{limits}\n{port}\
         [[service]]\nkind = 'echo'\nlisten = {ECHO}\nrekey-bytes = '256KiB'\n{KEEP_ALIVE}\n\
         [[service]]\nkind = 'discard'\nlisten = {passing}\n\
         [[proxy]]\nlisten = {PROXY}\nto = {backends:?}\ncipher = '{cipher}'\n{KEEP_ALIVE}\n"
    )
}

/// The client's file after this many reloads.
pub fn client(reloads: usize) -> String {
    let congestion = ["cubic", "bbr"][reloads % 2];
    let tunnels = [
        (Tunnel::Fresh, ECHO, "no-resume = true\nno-cache = true"),
        (Tunnel::Resumed, ECHO, ""),
        (Tunnel::Proxied, PROXY, ""),
    ];
    let tables = tunnels.map(|(tunnel, port, keys)| {
        let from = Family::BOTH.map(|family| tunnel.door(family).to_string());
        let to = Family::BOTH.map(|family| server_at(family, port).to_string());
        format!(
            "[[tunnel]]\nfrom = {from:?}\nto = {to:?}\nencryption = 'require'\n\
             congestion = '{congestion}'\nconnect-timeout = '50s'\n{KEEP_ALIVE}\n{keys}\n"
        )
    });
    port(&Cluster::client_flags()) + &tables.concat()
}

/// The `[[port]]` that says what `flags` say.
fn port(flags: &str) -> String {
    let words: Vec<_> = flags.split_whitespace().collect();
    let keys = ["device", "address", "gateway"].map(|key| {
        let given = words.chunks(2).filter(|pair| pair[0][2..] == *key);
        let values: Vec<_> = given.map(|pair| pair[1]).collect();
        format!("{key} = {values:?}\n")
    });
    format!("[[port]]\n{}", keys.concat())
}

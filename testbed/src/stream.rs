//! Linux's sockets, and a stream of bytes whose every position can be checked.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustix::net::sockopt::{Timeout, set_socket_timeout, set_tcp_congestion};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::{Namespace, PATIENCE};

/// A prime, so that no slip by whole segments or buffers goes unseen.
const PERIOD: usize = 1_000_003;
const CHUNK: usize = 64 << 10;

/// One period, and enough of the next that a chunk never wraps.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD];
    StdRng::seed_from_u64(0).fill_bytes(&mut bytes);
    bytes.extend_from_within(..CHUNK);
    bytes
});

/// Writes the stream's first `len` bytes.
pub fn send(mut to: impl Write, len: usize) -> io::Result<()> {
    let mut starts = (0..len).step_by(CHUNK);
    starts.try_for_each(|at| to.write_all(pattern(at, CHUNK.min(len - at))))
}

/// Reads to the end, and fails unless that was exactly the stream's first `len` bytes.
pub fn expect(from: impl Read, len: usize) -> Result<()> {
    let received = receive(from, |_| true)?;
    ensure!(received == len, "{received} bytes arrived, not {len}");
    Ok(())
}

/// Checks what arrives, until the end or until `wanted` refuses a running total. Returns the total.
pub fn receive(mut from: impl Read, mut wanted: impl FnMut(usize) -> bool) -> Result<usize> {
    let (mut chunk, mut at) = (vec![0; CHUNK], 0);
    loop {
        let len = match from.read(&mut chunk) {
            // A socket with a timeout is never restarted, not even after an ignored SIGCHLD.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            len => len.with_context(|| format!("the stream broke after {at} bytes"))?,
        };
        ensure!(chunk[..len] == *pattern(at, len), "wrong bytes after {at}");
        at += len;
        if len == 0 || !wanted(at) {
            return Ok(at);
        }
    }
}

/// Listens on `host`. What is accepted uses CUBIC, and no call waits for ever.
pub fn listen(host: &Namespace, address: SocketAddr) -> Result<TcpListener> {
    let socket = socket(host, address, "cubic")?;
    net::bind(&socket, &address)?;
    net::listen(&socket, 8)?;
    Ok(socket.into())
}

/// Connects from `host` with the named congestion control, whatever the machine's default is.
pub fn connect(host: &Namespace, to: SocketAddr, congestion: &str) -> Result<TcpStream> {
    let socket = socket(host, to, congestion)?;
    rustix::io::retry_on_intr(|| net::connect(&socket, &to))
        .with_context(|| format!("Linux cannot connect to {to}"))?;
    Ok(socket.into())
}

fn socket(host: &Namespace, like: SocketAddr, congestion: &str) -> Result<std::os::fd::OwnedFd> {
    let family = match like {
        SocketAddr::V4(_) => AddressFamily::INET,
        SocketAddr::V6(_) => AddressFamily::INET6,
    };
    let open = || {
        Ok(net::socket_with(
            family,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )?)
    };
    let socket = host.enter(open)?;
    set_tcp_congestion(&socket, congestion)
        .with_context(|| format!("Linux has no {congestion}; run `modprobe tcp_{congestion}`"))?;
    set_socket_timeout(&socket, Timeout::Recv, Some(PATIENCE))?;
    set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
    Ok(socket)
}

fn pattern(at: usize, len: usize) -> &'static [u8] {
    &PATTERN[at % PERIOD..][..len]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_stream_passes() {
        let (mut bytes, len) = (Vec::new(), 2 * PERIOD);
        send(&mut bytes, len).unwrap();
        assert!(expect(&bytes[..], len).is_ok());
        assert!(expect(&bytes[..len - 1], len).is_err());
        assert!(expect(&bytes[..], len - 1).is_err());
        bytes[PERIOD + 1] ^= 1;
        assert!(expect(&bytes[..], len).is_err());
    }
}

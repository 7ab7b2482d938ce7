//! Forwards frames along a [`Path`], and lets a test alter the server's TCP segments.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketType, netdevice};

use super::network::Path;

/// Where the headers begin, in an IPv4 frame with no IP options.
const IP: usize = 14;
const TCP: usize = 34;

/// A running middlebox. It stops soon after it is dropped.
pub struct Middlebox {
    _running: Arc<()>,
}

/// A TCP segment over IPv4, whose lengths and checksums are mended after it is altered.
pub struct Segment(Vec<u8>);

impl Segment {
    pub fn payload(&mut self) -> &mut [u8] {
        let start = self.payload_start();
        &mut self.0[start..]
    }

    /// Replaces the payload with the end of TCP's stream.
    pub fn turn_into_fin(&mut self) {
        self.0.truncate(self.payload_start());
        self.0[TCP + 13] |= 1;
    }

    fn payload_start(&self) -> usize {
        TCP + usize::from(self.0[TCP + 12] >> 4) * 4
    }

    fn into_frame(self) -> Vec<u8> {
        let mut frame = self.0;
        let (ip_len, tcp_len) = ((frame.len() - IP) as u16, (frame.len() - TCP) as u16);
        frame[IP + 2..][..2].copy_from_slice(&ip_len.to_be_bytes());
        frame[IP + 10..][..2].fill(0);
        frame[TCP + 16..][..2].fill(0);
        let ip_sum = checksum(&frame[IP..TCP], 0);
        // The addresses, which the pseudo-header covers, lie just before TCP's header.
        let tcp_sum = checksum(&frame[TCP - 8..], 6 + u32::from(tcp_len));
        frame[IP + 10..][..2].copy_from_slice(&ip_sum);
        frame[TCP + 16..][..2].copy_from_slice(&tcp_sum);
        frame
    }
}

impl Middlebox {
    /// Starts forwarding. `alter` sees each segment from the server, and says whether to pass it on.
    pub fn start(
        path: &Path,
        mut alter: impl FnMut(&mut Segment) -> bool + Send + 'static,
    ) -> Self {
        let [client, server] = path.middle.enter(|| ["to-client", "to-server"].map(open));
        let running = Arc::new(());
        forward(&running, &client, &server, Some);
        forward(&running, &server, &client, move |mut frame| {
            if frame[12..IP] != [8, 0] || frame[IP + 9] != 6 {
                return Some(frame);
            }
            frame.truncate(IP + usize::from(u16::from_be_bytes([frame[IP + 2], frame[IP + 3]])));
            let mut segment = Segment(frame);
            alter(&mut segment).then(|| segment.into_frame())
        });
        Self { _running: running }
    }
}

fn forward(
    running: &Arc<()>,
    from: &OwnedFd,
    to: &OwnedFd,
    mut filter: impl FnMut(Vec<u8>) -> Option<Vec<u8>> + Send + 'static,
) {
    let running = Arc::downgrade(running);
    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        while running.strong_count() > 0 {
            let len = rustix::io::read(&from, &mut buffer).ok();
            if let Some(frame) = len.and_then(|len| filter(buffer[..len].to_vec())) {
                let _ = rustix::io::write(&to, &frame);
            }
        }
    });
}

fn open(interface: &str) -> OwnedFd {
    let socket = rustix::net::socket_with(
        AddressFamily::PACKET,
        SocketType::RAW,
        rustix::net::SocketFlags::CLOEXEC,
        None,
    );
    let socket = socket.unwrap();
    set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_millis(100))).unwrap();
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: netdevice::name_to_index(&socket, interface).unwrap() as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = mem::size_of_val(&address) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the address is as long as `len` says.
    let status = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) };
    assert_eq!(status, 0, "{}", io::Error::last_os_error());
    socket
}

fn checksum(bytes: &[u8], start: u32) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum = start + bytes.chunks(2).map(word).sum::<u32>();
    let sum = (sum & 0xffff) + (sum >> 16);
    (!((sum + (sum >> 16)) as u16)).to_be_bytes()
}

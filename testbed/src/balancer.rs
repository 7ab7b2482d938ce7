//! A balancer that wraps packets in IP as Katran does, since not every kernel has IPVS or tunnels.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};

use crate::{Namespace, delay};

/// Wraps what is routed to its tun device and hands it back to the router, until it is dropped.
pub struct Balancer {
    longest: Arc<AtomicUsize>,
    _alive: PipeWriter,
}

impl Balancer {
    /// The prefixes that its outer sources vary in, which are Katran's defaults.
    pub const SOURCES: [&str; 2] = ["172.16.0.0/16", "100::/64"];

    pub(crate) fn start(router: &Namespace, device: &str, target: IpAddr) -> Result<Self> {
        let tun = router.enter(|| delay::open(device, libc::IFF_TUN))?;
        let ((ended, _alive), longest) = (io::pipe()?, Arc::new(AtomicUsize::new(0)));
        let tally = Arc::clone(&longest);
        thread::spawn(move || carry(&tun, target, &tally, &ended).expect("the balancer broke"));
        Ok(Self { longest, _alive })
    }

    /// The length of the longest packet that it has made.
    pub fn longest(&self) -> usize {
        self.longest.load(SeqCst)
    }
}

fn carry(
    mut tun: &File,
    target: IpAddr,
    longest: &AtomicUsize,
    ended: &PipeReader,
) -> io::Result<()> {
    let mut buffer = [0; 2048];
    loop {
        while let Ok(len @ 40..) = tun.read(&mut buffer) {
            let packet = &buffer[..len];
            let is_v4 = packet[0] >> 4 == 4;
            let port_at = if is_v4 { 20 } else { 40 };
            // The router's own multicasts on the device are for no service.
            if !is_v4 && packet[24] == 0xff {
                continue;
            }
            let port = u16::from_be_bytes([buffer[port_at], buffer[port_at + 1]]);
            let header = outer_header(target, port, if is_v4 { 4 } else { 41 }, len as u16);
            longest.fetch_max(header.len() + len, SeqCst);
            // This fails only while the device is down, as a cable would.
            let _ = tun.write(&[&header, packet].concat());
        }
        let mut watched = [
            PollFd::new(ended, PollFlags::IN),
            PollFd::new(tun, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut watched, None))?;
        if !watched[0].revents().is_empty() {
            return Ok(());
        }
    }
}

/// The source depends on the client's `port`. Routers may not fragment the result.
fn outer_header(target: IpAddr, port: u16, protocol: u8, len: u16) -> Vec<u8> {
    match target {
        IpAddr::V4(target) => {
            let source = Ipv4Addr::from_bits(0xac10_0000 | u32::from(port));
            let [high, low] = (20 + len).to_be_bytes();
            let fixed = [0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0];
            let mut header = [&fixed[..], &source.octets(), &target.octets()].concat();
            let words = header.as_chunks().0.iter().map(|&w| u16::from_be_bytes(w));
            let sum = words.map(u32::from).sum::<u32>() % 0xffff;
            header[10..12].copy_from_slice(&(!(sum as u16)).to_be_bytes());
            header
        }
        IpAddr::V6(target) => {
            let source = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, port);
            let [high, low] = len.to_be_bytes();
            let fixed = [0x60, 0, 0, 0, high, low, protocol, 64];
            [&fixed[..], &source.octets(), &target.octets()].concat()
        }
    }
}

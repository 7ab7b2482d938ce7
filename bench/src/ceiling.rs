//! The ceiling for bulk transfer on a virtio link: the copy, the cryptography and the link, with
//! no TCP.
//!
//! One core copies application bytes into buffers, seals them with AES-128-GCM and sends them
//! through virtio-user. Another receives them from vhost and opens them in place. Each frame has
//! the size and layout of a full tcpcrypt segment.

use std::{
    io,
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use enoline_crypto::{Aead, Cipher};
use enoline_dataplane::dpdk::{self, BURST, Device, Eal, Port, PortConfig, Queue};
use enoline_protocol::link::{Buffer, Link};
use serde::Serialize;

/// Application bytes in a frame.
pub const PAYLOAD: usize = 1428;

/// Ethernet, IPv4 and TCP with timestamps. Here it holds only the frame's number.
const HEADERS: usize = 66;
/// A tcpcrypt frame's control byte and length, which are authenticated but not encrypted.
const CLEAR: usize = 3;
/// Its flags byte, which is encrypted.
const FLAGS: usize = 1;
const TAG: usize = 16;
const FRAME: usize = HEADERS + CLEAR + FLAGS + PAYLOAD + TAG;
/// The application's buffer, of about 64 KiB, in frames.
const SOURCE_FRAMES: usize = 46;
/// The frames carry a fixed pattern, so the key need not be secret.
const KEY: [u8; 16] = *b"enoline ceiling.";

/// Traffic that is not counted, while the caches fill and the pages are first touched.
const WARM_UP: Duration = Duration::from_millis(200);
/// How long the receiver waits for the first frame.
const PATIENCE: Duration = Duration::from_secs(10);
/// Turns of a loop between looks at the clock.
const TURNS: usize = 32;

/// What the receiver measured.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Application bytes opened.
    pub gbit_per_second: f64,
    /// Frames opened.
    pub frames: u64,
    /// The time in which they were counted.
    pub seconds: f64,
    /// Frames that were out of order or did not open.
    pub errors: u64,
}

/// Why the ceiling could not be measured.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A port did not open.
    #[error(transparent)]
    Port(#[from] dpdk::Error),
    /// The socket's directory or the sender's process could not be made.
    #[error("cannot start the sender: {0}; check that the temporary directory is writable")]
    Start(#[from] io::Error),
    /// There are not two CPUs to run on.
    #[error("cannot give each half a CPU of its own; allow this process two")]
    Cpus,
    /// The sender never started, or stopped early.
    #[error("the sender is not sending; see its message, if any, and run again")]
    NoSender,
}

/// Runs the receiver in this process, and the sender in the process that `sender` describes. That
/// is given the socket and a CPU, and must pass them to [`run_sender`].
pub fn measure(
    eal: &Eal,
    duration: Duration,
    sender: impl FnOnce(&Path, usize) -> Command,
) -> Result<Report, Error> {
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    let [.., sender_cpu, receiver_cpu] = cpus[..] else {
        return Err(Error::Cpus);
    };
    let directory = tempfile::Builder::new().prefix("enoline-").tempdir()?;
    let socket = directory.path().join("link");
    let port = Port::open(eal, &Device::Vhost(socket.clone()), &PortConfig::default())?;
    let mut command = sender(&socket, sender_cpu.id);
    let _sender = Reaped(command.stdin(Stdio::null()).spawn()?);
    on_cpu(receiver_cpu.id, move || {
        let mut queue = port.into_queue();
        await_link(&queue)?;
        // The link needs its socket no more, and now no signal can leave it behind.
        drop(directory);
        receive(&mut queue, duration)
    })
}

/// The sender's process: connects to `socket` and sends from `cpu` until the receiver leaves.
pub fn run_sender(eal: &Eal, socket: &Path, cpu: usize) -> Result<(), Error> {
    let device = Device::VirtioUser(socket.into());
    let port = Port::open(eal, &device, &PortConfig::default())?;
    on_cpu(cpu, || {
        send(&mut port.into_queue(), Duration::MAX);
        Ok(())
    })
}

/// The sending half: seals frames into `queue` for `duration`, or until the link goes down.
pub fn send(queue: &mut Queue, duration: Duration) {
    let mut aead = Aead::new(Cipher::Aes128Gcm, &KEY);
    let source: Vec<u8> = (0..SOURCE_FRAMES * PAYLOAD).map(|i| i as u8).collect();
    let (payloads, _) = source.as_chunks::<PAYLOAD>();
    let (start, mut number) = (Instant::now(), 0);
    while start.elapsed() < duration && queue.port().is_up() {
        for _ in 0..TURNS {
            for _ in 0..queue.transmit_room().min(BURST) {
                let Some(mut frame) = queue.allocate() else {
                    break;
                };
                let payload = &payloads[number as usize % SOURCE_FRAMES];
                seal(&mut aead, number, payload, frame.append(FRAME));
                queue.transmit(frame.freeze());
                number += 1;
            }
            queue.flush();
        }
    }
}

/// The receiving half: opens frames from `queue` for `duration`, after a short warm-up.
pub fn receive(queue: &mut Queue, duration: Duration) -> Result<Report, Error> {
    let mut aead = Aead::new(Cipher::Aes128Gcm, &KEY);
    let mut next = 0;
    let mut open_for = |duration| open_for(queue, &mut aead, &mut next, duration);
    let start = Instant::now();
    while open_for(WARM_UP).frames == 0 {
        if start.elapsed() > PATIENCE {
            return Err(Error::NoSender);
        }
    }
    let report = open_for(duration);
    queue
        .port()
        .is_up()
        .then_some(report)
        .ok_or(Error::NoSender)
}

fn open_for(queue: &mut Queue, aead: &mut Aead, next: &mut u64, duration: Duration) -> Report {
    let (start, mut report) = (Instant::now(), Report::default());
    loop {
        for _ in 0..TURNS {
            for mut frame in queue.receive() {
                let number = open(aead, frame.bytes_mut());
                match number == Some(*next) {
                    true => report.frames += 1,
                    false => report.errors += 1,
                }
                *next = number.unwrap_or(*next).wrapping_add(1);
            }
        }
        if start.elapsed() >= duration || !queue.port().is_up() {
            break;
        }
    }
    report.seconds = start.elapsed().as_secs_f64();
    report.gbit_per_second = (report.frames * PAYLOAD as u64 * 8) as f64 / report.seconds / 1e9;
    report
}

#[inline]
fn seal(aead: &mut Aead, number: u64, payload: &[u8; PAYLOAD], frame: &mut [u8]) {
    let (headers, rest) = frame.split_at_mut(HEADERS);
    let (clear, rest) = rest.split_at_mut(CLEAR);
    let (plain, tag) = rest.split_last_chunk_mut().expect("a frame ends in a tag");
    let [high, low] = ((FLAGS + PAYLOAD + TAG) as u16).to_be_bytes();
    headers[..8].copy_from_slice(&number.to_be_bytes());
    clear.copy_from_slice(&[0, high, low]);
    plain[0] = 0;
    plain[FLAGS..].copy_from_slice(payload);
    aead.seal_into(&nonce(number), clear, plain, tag);
}

/// Opens a frame in place and returns its number.
#[inline]
fn open(aead: &mut Aead, frame: &mut [u8]) -> Option<u64> {
    let frame: &mut [u8; FRAME] = frame.try_into().ok()?;
    let number = u64::from_be_bytes(*frame.first_chunk()?);
    let (clear, rest) = frame[HEADERS..].split_at_mut(CLEAR);
    let (sealed, tag) = rest.split_last_chunk_mut::<TAG>()?;
    aead.open(&nonce(number), clear, sealed, tag).ok()?;
    Some(number)
}

#[inline]
fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    nonce
}

fn await_link(queue: &Queue) -> Result<(), Error> {
    let start = Instant::now();
    while !queue.port().is_up() {
        if start.elapsed() > PATIENCE {
            return Err(Error::NoSender);
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Runs `work` on a pinned thread of its own, so that the caller stays unpinned.
fn on_cpu<T: Send>(id: usize, work: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Error> {
    let pinned = || match core_affinity::set_for_current(core_affinity::CoreId { id }) {
        true => work(),
        false => Err(Error::Cpus),
    };
    let outcome = thread::scope(|scope| scope.spawn(pinned).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A child that does not outlive this value.
struct Reaped(Child);

impl Drop for Reaped {
    fn drop(&mut self) {
        // Both fail only if the child has gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_fills_the_mtu_and_opens_only_if_untouched() {
        let mut aead = Aead::new(Cipher::Aes128Gcm, &KEY);
        let mut frame = [0; 1514];
        seal(&mut aead, 7, &[b'x'; PAYLOAD], &mut frame);
        for index in [7, HEADERS, 700, FRAME - 1] {
            let mut changed = frame;
            changed[index] ^= 1;
            assert_eq!(open(&mut aead, &mut changed), None);
        }
        assert_eq!(open(&mut aead, &mut frame), Some(7));
        assert_eq!(frame[FRAME - TAG - PAYLOAD..][..PAYLOAD], [b'x'; PAYLOAD]);
    }
}

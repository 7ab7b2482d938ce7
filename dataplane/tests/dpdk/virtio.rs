use std::{path::Path, thread};

use enoline_dataplane::dpdk::{BURST, Device, DropReason, Port, Queue};
use enoline_protocol::link::{Buffer, Checksum, HeaderLayout, Link};

use crate::support::*;

#[test]
fn kept_frames_cross_in_order_and_stay_intact() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    cross(&mut client, &mut server);
    cross(&mut server, &mut client);
}

/// Sends more than a ring holds before anything is received.
fn cross(from: &mut Queue, to: &mut Queue) {
    let frames: Vec<_> = (0..1400).map(|n| numbered(n, 115 + n)).collect();
    let kept: Vec<_> = frames.iter().map(|f| filled(from, f).freeze()).collect();
    kept.iter().for_each(|frame| from.transmit(frame.clone()));
    assert_eq!(from.transmit_room(), 0);
    let received = deliver(from, to, frames.len());
    assert!(received.iter().map(Buffer::bytes).eq(&frames));
    assert!(kept.iter().map(AsRef::as_ref).eq(&frames));
    assert!(from.transmit_room() >= BURST);
    let bytes = frames.iter().map(|frame| frame.len() as u64).sum();
    let (sent, got) = (from.counters(), to.counters());
    assert_eq!((sent.sent_frames, sent.sent_bytes), (1400, bytes));
    assert_eq!((got.received_frames, got.received_bytes), (1400, bytes));
}

#[test]
fn a_full_burst_leaves_without_a_flush() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    for number in 0..BURST {
        let frame = filled(&mut client, &numbered(number, 60));
        client.transmit(frame.freeze());
    }
    wait_until(|| server.receive().len() == BURST);
}

#[test]
fn an_overflowing_backlog_is_counted_and_leaks_nothing() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    let free = server.free_buffers();
    (0..5000).for_each(|number| send(&mut server, &numbered(number, 60)));
    let dropped = server.counters().drops.get(DropReason::BacklogFull);
    let queued = server.counters().sent_frames;
    assert!(dropped > 0 && dropped + queued == 5000);
    let received = deliver(&mut server, &mut client, queued as usize);
    assert_eq!(received.len() as u64, queued);
    assert_eq!(server.free_buffers(), free);
}

#[test]
fn receiving_resumes_after_the_pool_ran_dry() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    starve(&mut server, &mut client);
    starve(&mut client, &mut server);
}

fn starve(from: &mut Queue, to: &mut Queue) {
    let mut held: Vec<_> = std::iter::from_fn(|| to.allocate()).collect();
    (0..1500).for_each(|number| send(from, &numbered(number, 60)));
    (0..100).for_each(|_| held.extend(to.receive()));
    let missing = 1500 - to.counters().received_frames as usize;
    drop(held);
    assert!(missing > 0);
    assert_eq!(deliver(from, to, missing).len(), missing);
}

#[test]
fn frames_with_no_peer_are_dropped_and_counted() {
    let socket = Socket::new();
    let mut server = vhost(&socket.path).unwrap();
    let free = server.free_buffers();
    send(&mut server, &numbered(0, 60));
    assert!(!server.port().is_up());
    assert_eq!(server.counters().drops.get(DropReason::LinkDown), 1);
    assert_eq!((server.backlog(), server.free_buffers()), (0, free));
}

#[test]
fn a_chained_frame_arrives_whole_in_a_large_buffer() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    let free = server.free_buffers();
    let bytes = numbered(1, client.buffer_size() + 100);
    let mut frame = filled(&mut client, &bytes[100..]);
    frame.prepend(100).copy_from_slice(&bytes[..100]);
    client.transmit(frame.freeze());
    let received = deliver(&mut client, &mut server, 1).remove(0);
    assert_eq!(received.bytes(), bytes);
    assert!(received.capacity() > server.buffer_size());
    assert_eq!(server.free_buffers(), free);
}

#[test]
fn neither_end_sums_an_offloaded_checksum() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    for (verdict, sum) in [
        offload(&mut server, &mut client),
        offload(&mut client, &mut server),
    ] {
        assert_eq!((verdict, sum), (Checksum::Good, PSEUDO_HEADER_SUM));
    }
}

#[test]
fn a_peer_without_offload_gets_a_finished_checksum() {
    let socket = Socket::new();
    let mut server = vhost(&socket.path).unwrap();
    let mut config = small();
    (config.offloads.rx_checksum, config.offloads.tx_checksum) = (false, false);
    let device = Device::VirtioUser(socket.path.clone());
    let mut client = Port::open(&eal(), &device, &config).unwrap().into_queue();
    wait_until(|| server.port().is_up());
    assert!(!client.offloads_checksum());
    let finished = !(PSEUDO_HEADER_SUM + 0x5000);
    let outcome = offload(&mut server, &mut client);
    assert_eq!(outcome, (Checksum::Unchecked, finished));
}

/// Of a bare TCP header from 10.0.0.1 to 10.0.0.2.
const PSEUDO_HEADER_SUM: u16 = 0x0a00 + 1 + 0x0a00 + 2 + 6 + 20;

/// The verdict and the checksum field with which an offloaded segment arrives.
fn offload(from: &mut Queue, to: &mut Queue) -> (Checksum, u16) {
    let mut bytes = [0; 54];
    bytes[12..18].copy_from_slice(&[8, 0, 0x45, 0, 0, 40]);
    bytes[22..34].copy_from_slice(&[64, 6, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2]);
    bytes[46] = 0x50;
    bytes[50..52].copy_from_slice(&PSEUDO_HEADER_SUM.to_be_bytes());
    assert!(from.offloads_checksum());
    let mut frame = filled(from, &bytes);
    frame.request_checksum(HeaderLayout {
        link_len: 14,
        ip_len: 20,
        ipv6: false,
    });
    from.transmit(frame.freeze());
    let frame = deliver(from, to, 1).remove(0);
    let field = u16::from_be_bytes([frame.bytes()[50], frame.bytes()[51]]);
    (frame.checksum(), field)
}

#[test]
fn addresses_are_local_stable_and_distinct() {
    let macs = |socket| {
        let (server, client) = link(socket);
        [server.port().mac(), client.port().mac()]
    };
    let (socket, other) = (Socket::new(), Socket::new());
    let first = macs(&socket);
    assert!(first[0] != first[1] && first.iter().all(|mac| mac[0] == 2));
    assert_eq!(macs(&socket), first);
    assert_ne!(macs(&other), first);
}

#[test]
fn a_port_can_move_to_the_thread_that_polls_it() {
    let socket = Socket::new();
    let mut server = vhost(&socket.path).unwrap();
    let device = Device::VirtioUser(socket.path.clone());
    let port = Port::open(&eal(), &device, &small()).unwrap();
    let client = thread::spawn(|| echo(port.into_queue()));
    wait_until(|| server.port().is_up());
    exchange(&mut server, 1500);
    drop(server);
    client.join().unwrap();
}

#[test]
fn a_vhost_end_serves_one_killed_process_after_another() {
    if let Some(path) = child_argument() {
        let mut client = virtio_user(Path::new(&path)).unwrap();
        // The driver discards what arrives while it starts, so the server waits for this.
        send(&mut client, &numbered(0, 60));
        return echo(client);
    }
    let socket = Socket::new();
    let mut server = vhost(&socket.path).unwrap();
    let free = server.free_buffers();
    for _ in 0..3 {
        let client = Peer::start(&socket.path);
        wait_until(|| !server.receive().is_empty());
        exchange(&mut server, 600);
        drop(client);
        wait_until(|| !server.port().is_up());
        assert_eq!(server.free_buffers(), free);
    }
}

#[test]
fn a_virtio_user_end_outlives_a_killed_vhost_end() {
    if let Some(path) = child_argument() {
        return echo(vhost(Path::new(&path)).unwrap());
    }
    let socket = Socket::new();
    let server = Peer::start(&socket.path);
    wait_until(|| socket.path.exists());
    let mut client = virtio_user(&socket.path).unwrap();
    exchange(&mut client, 600);
    drop(server);
    wait_until(|| !client.port().is_up());
    (0..5000).for_each(|number| send(&mut client, &numbered(number, 60)));
    assert!(client.counters().drops.get(DropReason::LinkDown) > 0);
    assert!(client.receive().is_empty());
}

/// The second time, the number could be another thread's file.
#[test]
fn closing_a_link_closes_no_descriptor_twice() {
    if child_argument().is_some() {
        let socket = Socket::new();
        let (_server, client) = link(&socket);
        return drop(client);
    }
    let strace = ["strace", "--follow-forks", "--trace=close"];
    let trace = succeed(&mut this_test_again(&strace, "")).stderr;
    let trace = String::from_utf8_lossy(&trace);
    assert!(
        trace.contains("close(") && !trace.contains("EBADF"),
        "{trace}"
    );
}

/// Returns frames to their sender until the link fails.
fn echo(mut queue: Queue) {
    wait_until(|| {
        for frame in queue.receive() {
            queue.transmit(frame.freeze());
        }
        queue.flush();
        // A link flaps once as virtio-user negotiates.
        queue.counters().received_frames > 0 && !queue.port().is_up()
    });
}

/// Sends `count` frames to an [`echo`] and expects them back.
fn exchange(queue: &mut Queue, count: usize) {
    (0..count).for_each(|number| send(queue, &numbered(number, 200)));
    let mut echoed = 0;
    wait_until(|| {
        queue.flush();
        for frame in queue.receive() {
            assert_eq!(frame.bytes(), numbered(echoed, 200));
            echoed += 1;
        }
        echoed == count
    });
}

use enoline_dataplane::dpdk::{Device, ErrorKind, Port, PortConfig};
use enoline_protocol::link::{Buffer, HEADROOM, Link};

use crate::support::*;

#[test]
fn edges_move_within_the_buffer() {
    let socket = Socket::new();
    let mut queue = vhost(&socket.path).unwrap();
    let mut buffer = filled(&mut queue, b"body");
    assert_eq!(buffer.capacity(), queue.buffer_size());
    assert_eq!(buffer.tailroom(), queue.buffer_size() - 4);
    buffer.prepend(HEADROOM).fill(b'h');
    buffer.advance(HEADROOM - 1);
    buffer.truncate(4);
    buffer.truncate(70_000);
    assert_eq!(buffer.bytes(), b"hbod");
}

#[test]
#[should_panic(expected = "no tailroom")]
fn appending_beyond_the_end_panics() {
    let socket = Socket::new();
    let mut buffer = vhost(&socket.path).unwrap().allocate().unwrap();
    buffer.append(buffer.tailroom() + 1);
}

#[test]
#[should_panic(expected = "no headroom")]
fn prepending_beyond_the_start_panics() {
    let socket = Socket::new();
    let mut buffer = vhost(&socket.path).unwrap().allocate().unwrap();
    buffer.prepend(HEADROOM + 1);
}

#[test]
fn the_last_holder_returns_the_buffer_and_it_is_reused_first() {
    let socket = Socket::new();
    let mut queue = vhost(&socket.path).unwrap();
    let free = queue.free_buffers();
    let first = filled(&mut queue, b"shared").freeze();
    let (second, address) = (first.clone(), first.as_ref().as_ptr());
    drop(first);
    assert_eq!(queue.free_buffers(), free - 1);
    assert_eq!(second.as_ref(), b"shared");
    drop(second);
    assert_eq!(queue.free_buffers(), free);
    assert_eq!(queue.allocate().unwrap().bytes().as_ptr(), address);
}

#[test]
fn an_empty_pool_refuses_and_recovers() {
    let socket = Socket::new();
    let mut queue = vhost(&socket.path).unwrap();
    let all: Vec<_> = std::iter::from_fn(|| queue.allocate()).collect();
    assert_eq!((all.len(), queue.free_buffers()), (4096, 0));
    drop(all);
    assert!(queue.allocate().is_some());
}

#[test]
fn a_buffer_outlasts_its_port_while_other_pools_come_and_go() {
    let socket = Socket::new();
    let kept = filled(&mut vhost(&socket.path).unwrap(), b"still here");
    // Together these pools exceed DPDK's memory, so they must be freed.
    for _ in 0..64 {
        filled(&mut vhost(&socket.path).unwrap(), b"overwritten");
    }
    assert_eq!(kept.bytes(), b"still here");
}

#[test]
fn impossible_pools_are_refused() {
    let socket = Socket::new();
    let device = Device::Vhost(socket.path.clone());
    for (buffers, kind) in [
        (0, ErrorKind::InvalidSettings),
        (1 << 20, ErrorKind::OutOfMemory),
    ] {
        let mut config = PortConfig::default();
        config.buffers = Some(buffers);
        let error = Port::open(&eal(), &device, &config).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
    }
}

use std::{fs, io::ErrorKind::WouldBlock, os::unix::net::UnixListener, thread, time::Duration};

use enoline_dataplane::dpdk::{Error, ErrorKind, Queue};

use crate::support::*;

#[track_caller]
fn assert_refused(outcome: Result<Queue, Error>, kind: ErrorKind) {
    let error = outcome.err().expect("the port opened");
    let line = error.to_string();
    assert_eq!(error.kind(), kind, "{line}");
    assert!(line.starts_with("cannot open v") && line.contains("; ") && !line.contains('\n'));
}

#[test]
fn dropping_a_port_removes_its_socket() {
    let socket = Socket::new();
    let server = vhost(&socket.path).unwrap();
    assert!(socket.path.exists());
    drop(server);
    assert!(!socket.path.exists());
}

#[test]
fn a_stale_socket_is_replaced() {
    let socket = Socket::new();
    drop(UnixListener::bind(&socket.path).unwrap());
    // A child that another test is starting may briefly hold the listener open.
    wait_until(|| vhost(&socket.path).is_ok());
}

#[test]
fn a_live_listener_is_neither_replaced_nor_disturbed() {
    let socket = Socket::new();
    let listener = UnixListener::bind(&socket.path).unwrap();
    listener.set_nonblocking(true).unwrap();
    assert_refused(vhost(&socket.path), ErrorKind::SocketBusy);
    assert!(socket.path.exists());
    assert_eq!(listener.accept().unwrap_err().kind(), WouldBlock);
}

#[test]
fn a_second_client_is_refused_and_the_first_keeps_its_link() {
    let socket = Socket::new();
    let (mut server, mut client) = link(&socket);
    assert_refused(virtio_user(&socket.path), ErrorKind::SocketBusy);
    send(&mut client, &numbered(0, 60));
    assert_eq!(deliver(&mut client, &mut server, 1).len(), 1);
}

#[test]
fn a_file_that_is_not_a_socket_is_left_alone() {
    let socket = Socket::new();
    fs::write(&socket.path, "precious").unwrap();
    assert_refused(vhost(&socket.path), ErrorKind::NotASocket);
    assert_refused(virtio_user(&socket.path), ErrorKind::NotASocket);
    assert_eq!(fs::read(&socket.path).unwrap(), b"precious");
}

#[test]
fn a_missing_directory_is_named() {
    let socket = Socket::new();
    assert_refused(vhost(&socket.path.join("x")), ErrorKind::NoSuchDirectory);
}

#[test]
fn a_path_cannot_smuggle_in_driver_arguments() {
    let socket = Socket::new();
    let path = socket.path.with_file_name("link,client=1");
    assert_refused(vhost(&path), ErrorKind::InvalidSettings);
}

#[test]
fn a_client_gives_up_when_nobody_listens() {
    let socket = Socket::new();
    assert_refused(virtio_user(&socket.path), ErrorKind::NobodyListening);
}

#[test]
fn a_client_gives_up_on_a_listener_that_is_not_vhost() {
    let socket = Socket::new();
    let _silent = UnixListener::bind(&socket.path).unwrap();
    assert_refused(virtio_user(&socket.path), ErrorKind::NobodyListening);
}

#[test]
fn a_client_waits_for_a_late_server() {
    let socket = Socket::new();
    eal();
    thread::scope(|scope| {
        let client = scope.spawn(|| virtio_user(&socket.path).map(drop));
        thread::sleep(Duration::from_millis(50));
        let _server = vhost(&socket.path).unwrap();
        client.join().unwrap().unwrap();
    });
}

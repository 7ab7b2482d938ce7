//! Listeners and streams.

use std::io::IoSlice;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use enoline::io::{self, AsyncReadExt, AsyncWriteExt, ErrorKind};
use enoline::net::{TcpListener, TcpStream};
use enoline::task::{spawn, yield_now};
use enoline::testing::{SERVER, SERVER_V6};
use enoline::time::timeout;
use enoline::{Encryption, Error, Firewall, Options, Role, runtime};

use crate::{ending, pair, pattern, run};

#[test]
fn both_ends_agree_on_the_session_and_the_addresses() {
    run(async {
        let listener = TcpListener::bind(7)?;
        let mut ids = Vec::new();
        for resumed in [false, true] {
            let mut client = TcpStream::connect((SERVER_V6, 7)).await?;
            client.write_u8(1).await?;
            let (mut server, peer) = listener.accept().await?;
            server.read_u8().await?;
            let (ours, theirs) = (client.session()?, server.session()?);
            assert_eq!((ours.id, ours.resumed), (theirs.id, resumed));
            assert_eq!((ours.role, theirs.role), (Role::A, Role::B));
            assert_eq!(peer, client.local_addr()?);
            assert_eq!(server.local_addr()?, (SERVER_V6, 7).into());
            ids.push(ours.id);
        }
        assert_ne!(ids[0], ids[1]);
        Ok(())
    });
}

#[test]
fn a_plain_connection_says_why_and_a_strict_listener_refuses_it() {
    run(async {
        let options = |mode| Options::new().encryption(mode);
        let _lax = TcpListener::bind(7)?;
        let _strict = TcpListener::bind_with(8, &options(Encryption::Require))?;
        let plain = TcpStream::connect_with((SERVER, 7), &options(Encryption::Off)).await?;
        assert!(matches!(plain.session(), Err(Error::NotEncrypted(_))));
        let refused = TcpStream::connect_with((SERVER, 8), &options(Encryption::Off)).await;
        assert_eq!(refused.unwrap_err().downcast::<Error>()?, Error::Refused);
        Ok(())
    });
}

#[test]
fn a_port_is_taken_until_its_listener_is_dropped() {
    run(async {
        let listener = TcpListener::bind(7)?;
        assert_eq!(
            TcpListener::bind(7).unwrap_err().kind(),
            ErrorKind::AddrInUse
        );
        drop(listener);
        let refused = TcpStream::connect((SERVER, 7)).await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
        pair().await?;
        Ok(())
    });
}

#[test]
fn halves_in_two_tasks_carry_megabytes_both_ways_and_end_cleanly() {
    run(async {
        let (client, server) = pair().await?;
        let (mut from, mut to) = server.into_split();
        spawn(async move { io::copy(&mut from, &mut to).await });
        let (mut reader, mut writer) = client.into_split();
        spawn(async move { writer.write_all(&pattern(8 << 20)).await });
        let mut echoed = Vec::new();
        reader.read_to_end(&mut echoed).await?;
        assert!(echoed == pattern(8 << 20));
        Ok(())
    });
}

#[test]
fn a_vectored_write_joins_its_parts_across_segments() {
    run(async {
        let (mut client, mut server) = pair().await?;
        let data = pattern(300_000);
        let cuts = [0, 0, 1, 1, 1428, 1429, 9000, 300_000, 300_000];
        let parts = cuts
            .windows(2)
            .map(|cut| IoSlice::new(&data[cut[0]..cut[1]]));
        let mut parts: Vec<_> = parts.collect();
        let mut parts = &mut parts[..];
        assert_eq!(client.write_vectored(&[]).await?, 0);
        let reader = spawn(async move {
            let mut received = Vec::new();
            server.read_to_end(&mut received).await.map(|_| received)
        });
        while !parts.is_empty() {
            let written = client.write_vectored(parts).await?;
            IoSlice::advance_slices(&mut parts, written);
        }
        drop(client);
        assert!(reader.await?? == data);
        Ok(())
    });
}

#[test]
fn shutdown_ends_one_direction_and_closed_waits_for_both() {
    run(async {
        let (mut client, mut server) = pair().await?;
        client.shutdown().await?;
        let late = client.write(b"late").await.unwrap_err();
        assert_eq!(late.kind(), ErrorKind::BrokenPipe);
        assert_eq!(ending(&mut server).await, None);
        assert!(
            timeout(Duration::from_millis(5), client.closed())
                .await
                .is_err()
        );
        server.write_u8(9).await?;
        drop(server);
        assert_eq!(client.read_u8().await?, 9);
        Ok(client.closed().await?)
    });
}

#[test]
fn an_aborted_stream_ends_in_an_error() {
    run(async {
        let (mut client, mut server) = pair().await?;
        server.write_all(b"half").await?;
        client.read_u8().await?;
        server.abort();
        assert_eq!(ending(client).await, Some(ErrorKind::ConnectionReset));
        Ok(())
    });
}

#[test]
fn a_writer_waits_for_a_peer_that_does_not_read_and_learns_of_its_reset() {
    run(async {
        let (mut client, server) = pair().await?;
        let (block, mut written) = (pattern(1 << 16), 0);
        while let Ok(len) = timeout(Duration::from_millis(50), client.write(&block)).await {
            written += len?;
            assert!(written < 100 << 20, "nothing holds the writer back");
        }
        let writer = spawn(async move { client.write_all(&pattern(8 << 20)).await });
        yield_now().await;
        drop(server);
        assert_eq!(
            writer.await?.unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
        Ok(())
    });
}

#[test]
fn several_tasks_can_wait_on_one_listener() {
    run(async {
        let listener = Rc::new(TcpListener::bind(7)?);
        let accept = |listener: Rc<TcpListener>| spawn(async move { listener.accept().await });
        let acceptors = [accept(listener.clone()), accept(listener)];
        let first = TcpStream::connect((SERVER, 7)).await?;
        let second = TcpStream::connect((SERVER, 7)).await?;
        let mut peers = Vec::new();
        for acceptor in acceptors {
            peers.push(acceptor.await??);
        }
        for client in [first, second] {
            let local = client.local_addr()?;
            assert!(peers.iter().any(|(_, peer)| *peer == local));
        }
        Ok(())
    });
}

#[test]
fn on_another_executor_a_stream_gives_errors_but_still_closes() {
    run(async {
        let (client, mut server) = pair().await?;
        let elsewhere = thread::spawn(move || {
            run(async {
                // These have the same indices as the stream from the other link.
                let _own = pair().await?;
                let error = server.write(b"astray").await.unwrap_err();
                assert!(error.to_string().contains("away from the executor"));
                drop(server);
                Ok(())
            });
        });
        assert_eq!(ending(client).await, None);
        elsewhere.join().unwrap();
        Ok(())
    });
}

#[test]
fn a_task_changes_the_firewall_of_its_core() {
    run(async {
        let _listener = TcpListener::bind(7)?;
        runtime::set_firewall(&Firewall::new().deny(["0.0.0.0/0".parse()?]));
        let ignored = timeout(Duration::from_millis(100), TcpStream::connect((SERVER, 7)));
        assert!(ignored.await.is_err());
        TcpStream::connect((SERVER_V6, 7)).await?;
        runtime::set_firewall(&Firewall::new());
        TcpStream::connect((SERVER, 7)).await?;
        Ok(())
    });
}

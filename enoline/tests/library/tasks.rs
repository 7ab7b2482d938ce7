//! Tasks, timers, wakes and panics.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use enoline::io::{AsyncReadExt, AsyncWriteExt, ErrorKind};
use enoline::sync::{mpsc, oneshot};
use enoline::task::{spawn, yield_now};
use enoline::testing;
use enoline::time::{sleep, sleep_until, timeout};

use crate::{ending, pair, run};

const RESET: Option<ErrorKind> = Some(ErrorKind::ConnectionReset);

#[test]
fn a_panic_resets_its_own_connection_and_spares_the_rest() {
    run(async {
        let (mut spared, mut spared_server) = pair().await?;
        let (client, mut server) = pair().await?;
        let in_block = spawn(async move {
            server.write_all(b"half an answer").await.unwrap();
            panic!("on purpose");
        });
        assert_eq!(ending(client).await, RESET);
        let panic = in_block.await.unwrap_err().try_into_panic()?;
        assert_eq!(panic.downcast_ref(), Some(&"on purpose"));

        // Unwinding does not drop what a future written by hand holds.
        let (client, server) = pair().await?;
        spawn(poll_fn(move |_| -> Poll<()> { panic!("with {server:?}") }));
        assert_eq!(ending(client).await, RESET);

        spared.write_u8(1).await?;
        assert_eq!(spared_server.read_u8().await?, 1);
        drop(spared_server);
        assert_eq!(ending(spared).await, None);
        Ok(())
    });
}

#[test]
fn a_panic_with_one_half_fails_the_other_and_not_the_slots_next_user() {
    run(async {
        let (client, server) = pair().await?;
        let (mut reader, writer) = server.into_split();
        let reading = spawn(async move { (ending(&mut reader).await, reader) });
        spawn(async move { panic!("with {writer:?}") });
        assert_eq!(ending(client).await, RESET);
        let (end, stale) = reading.await?;
        assert_eq!(end, Some(ErrorKind::ConnectionAborted));

        let (mut client, mut server) = pair().await?;
        let reading = spawn(async move { server.read_u8().await });
        yield_now().await;
        drop(stale);
        client.write_u8(5).await?;
        assert_eq!(reading.await??, 5);
        Ok(())
    });
}

#[test]
fn aborting_a_task_resets_its_connection() {
    run(async {
        let (client, server) = pair().await?;
        let task = spawn(ending(server));
        yield_now().await;
        assert!(!task.is_finished());
        task.abort();
        assert_eq!(ending(client).await, RESET);
        assert!(task.is_finished() && task.await.unwrap_err().is_cancelled());
        Ok(())
    });
}

#[test]
fn unfinished_tasks_are_dropped_with_their_executor_even_after_a_panic() {
    let held = Rc::new(());
    let share = Rc::clone(&held);
    let outcome = std::panic::catch_unwind(move || {
        testing::block_on(async {
            spawn(async move { (pending::<()>().await, share) });
            yield_now().await;
            panic!("on purpose");
        })
    });
    assert!(outcome.is_err());
    assert_eq!(Rc::strong_count(&held), 1);
    assert_eq!(
        testing::block_on(async { spawn(async { 3 }).await.unwrap() }),
        3
    );
}

#[test]
fn channels_wake_across_threads_in_both_directions() {
    run(async {
        let (sender, mut requests) = mpsc::channel::<(u32, oneshot::Sender<u32>)>(1);
        let askers = [0, 1, 2].map(|_| {
            let sender = sender.clone();
            thread::spawn(move || {
                for number in 0..50 {
                    let (reply, answer) = oneshot::channel();
                    sender.blocking_send((number, reply)).unwrap();
                    assert_eq!(answer.blocking_recv(), Ok(number * 2));
                }
            })
        });
        drop(sender);
        while let Some((number, reply)) = requests.recv().await {
            reply.send(number * 2).unwrap();
        }
        askers.into_iter().for_each(|asker| asker.join().unwrap());
        Ok(())
    });
}

#[test]
fn a_waker_may_outlive_its_task_and_its_executor() {
    let waker = testing::block_on(async {
        let own_waker = || poll_fn(|cx| Poll::Ready(cx.waker().clone()));
        let stale = spawn(own_waker()).await.unwrap();
        let polls = Rc::new(Cell::new(0));
        let counted = Rc::clone(&polls);
        spawn(poll_fn(move |_| {
            counted.set(counted.get() + 1);
            Poll::<()>::Pending
        }));
        yield_now().await;
        stale.wake_by_ref();
        yield_now().await;
        assert_eq!(polls.get(), 1);
        own_waker().await
    });
    thread::spawn(move || waker.wake()).join().unwrap();
}

#[test]
fn tasks_that_are_always_ready_do_not_starve_a_connection() {
    run(async {
        let (_, mut ended) = pair().await?;
        spawn(async move { while ended.read(&mut [0]).await.is_ok() {} });
        for kind in 0..2 {
            spawn(async move {
                loop {
                    match kind {
                        0 => yield_now().await,
                        _ => sleep(Duration::ZERO).await,
                    }
                }
            });
        }
        let (sender, mut receiver) = mpsc::channel(1);
        spawn(async move { while sender.send(()).await.is_ok() {} });
        spawn(async move { while receiver.recv().await.is_some() {} });

        let (mut client, mut server) = pair().await?;
        client.write_u8(1).await?;
        assert_eq!(server.read_u8().await?, 1);
        let busy = async {
            loop {
                sleep(Duration::ZERO).await;
            }
        };
        assert!(timeout(Duration::from_millis(5), busy).await.is_err());
        Ok(())
    });
}

#[test]
fn timers_are_never_early_and_can_be_moved() {
    run(async {
        let start = Instant::now();
        let sleepers = [30, 1, 12].map(|millis| {
            let deadline = start + Duration::from_millis(millis);
            spawn(async move {
                sleep_until(deadline).await;
                Instant::now() >= deadline
            })
        });
        for sleeper in sleepers {
            assert!(sleeper.await?);
        }
        let mut endless = pin!(sleep(Duration::MAX));
        assert!(
            timeout(Duration::from_millis(2), &mut endless)
                .await
                .is_err()
        );
        endless
            .as_mut()
            .reset(Instant::now() + Duration::from_millis(2));
        endless.await;
        assert_eq!(timeout(Duration::ZERO, async { 4 }).await, Ok(4));
        Ok(())
    });
}

#[test]
fn cancelled_timers_and_local_wakes_allocate_nothing() {
    run(async {
        let mut before = 0;
        for round in 0..50_000 {
            if round == 100 {
                before = ALLOCATED.get();
            }
            timeout(Duration::from_secs(3600), yield_now()).await?;
        }
        // The stacks allocate for the few frames with which they announce themselves.
        assert!(ALLOCATED.get() - before < 64 << 10);
        Ok(())
    });
}

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

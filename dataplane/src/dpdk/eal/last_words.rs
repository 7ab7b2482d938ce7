//! Explains the cases in which `rte_eal_init` calls `exit` or `abort` instead of returning.

use std::{
    cell::Cell,
    ffi::c_int,
    io::{self, Write},
    mem, ptr,
};

use super::chatter;
use crate::dpdk::error::one_line;

thread_local! {
    static GUARDING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `start`. If it ends the process, that happens with one line on stderr and status 1.
pub(super) fn guard<T>(start: impl FnOnce() -> T) -> T {
    // SAFETY: all zeroes is a valid `sigaction`, with an empty mask and no flags.
    let [mut ours, mut previous]: [libc::sigaction; 2] = unsafe { mem::zeroed() };
    ours.sa_sigaction = on_abort as extern "C" fn(c_int) as usize;
    GUARDING.set(true);
    // SAFETY: the handlers have the right signatures. `on_abort` allocates, which is sound because
    // DPDK raises the signal itself, outside the allocator.
    unsafe {
        libc::atexit(on_exit);
        libc::sigaction(libc::SIGABRT, &ours, &mut previous);
    }
    let outcome = start();
    GUARDING.set(false);
    // SAFETY: `previous` was filled in above.
    unsafe { libc::sigaction(libc::SIGABRT, &previous, ptr::null_mut()) };
    outcome
}

extern "C" fn on_abort(_signal: c_int) {
    on_exit();
}

extern "C" fn on_exit() {
    // Another thread's `exit` is not DPDK's doing.
    if !GUARDING.get() {
        return;
    }
    let chatter = chatter::latest();
    let cause = one_line(chatter::first_complaint(&chatter).unwrap_or("it ended the process"));
    let _ = writeln!(
        io::stderr(),
        "error: cannot start DPDK: {cause}; check the --eal arguments"
    );
    // SAFETY: `_exit` may be called from any context.
    unsafe { libc::_exit(1) }
}

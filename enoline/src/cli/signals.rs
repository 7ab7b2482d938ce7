//! Turns the signals that end a process into a flag, so that commands can clean up first.

use std::fs;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGPIPE, SIGTERM};

static RECEIVED: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// The error of a command that a signal cut short. The process ends by it, with no message.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("stopped by signal {0}")]
pub struct Signal(i32);

impl Signal {
    /// Nobody reads stdout any more, as after `| head`.
    pub const BROKEN_PIPE: Self = Self(SIGPIPE);

    /// Dies of the signal, which is how a shell knows to stop a loop or a script.
    pub fn end_process(self) -> ExitCode {
        let _ = signal_hook::low_level::emulate_default_handler(self.0);
        ExitCode::from(128 + self.0 as u8)
    }
}

/// Catches SIGINT, SIGTERM and, except under `nohup`, SIGHUP.
pub fn install() -> anyhow::Result<()> {
    let hangup = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    for signal in [SIGINT, SIGTERM].into_iter().chain(hangup) {
        signal_hook::flag::register_usize(signal, RECEIVED.clone(), signal as usize)
            .context("cannot catch signals")?;
    }
    Ok(())
}

/// The signal that has asked the process to stop, if one has. It is cheap enough for every turn.
#[inline]
pub fn received() -> Option<Signal> {
    let signal = RECEIVED.load(Ordering::Relaxed);
    (signal != 0).then_some(Signal(signal as i32))
}

/// As [`received`], for use with `?`.
#[inline]
pub fn check() -> Result<(), Signal> {
    received().map_or(Ok(()), Err)
}

fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

//! A network namespace that lasts as long as something refers to it.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};
use std::{panic, thread};

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space};

/// One host's network stack.
pub struct Namespace(File);

impl Namespace {
    /// A namespace with no interface up.
    #[allow(unsafe_code)]
    pub fn new() -> Result<Self> {
        let handle = on_another_thread(|| {
            // SAFETY: only unsharing the table of descriptors is unsafe, and that stays shared.
            unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) }?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        });
        let advice = "cannot make a network namespace; run as root";
        handle.map(Self).context(advice)
    }

    /// Runs `work` inside. The sockets and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_another_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    /// Runs a command, split at spaces, and returns its output.
    pub fn run(&self, command: &str) -> Result<String> {
        self.feed(command, "")
    }

    /// As [`run`](Self::run), with `input` on the command's stdin.
    pub fn feed(&self, command: &str, input: &str) -> Result<String> {
        let mut words = command.split_whitespace();
        let program = words.next().context("the command is empty")?;
        let mut child = self.enter(|| {
            let mut command = Command::new(program);
            command.args(words).stdin(Stdio::piped());
            command.stdout(Stdio::piped()).stderr(Stdio::piped());
            let advice = || format!("cannot run {program}; scripts/test installs it");
            command.spawn().with_context(advice)
        })?;
        let stdin = child.stdin.as_mut().context("stdin is not a pipe")?;
        let fed = stdin.write_all(input.as_bytes());
        let output = child.wait_with_output()?;
        let [said, complaint] =
            [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
        ensure!(
            output.status.success(),
            "`{command}` failed: {complaint}{said}"
        );
        fed?;
        Ok(said.into_owned())
    }

    /// Sets a file under `/proc/sys/net`, such as `ipv4/tcp_ecn`.
    pub fn set(&self, setting: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/net/{setting}");
        self.enter(|| fs::write(&path, value).with_context(|| format!("cannot set {path}")))
    }

    /// One of the kernel's counters, by the name that `nstat` gives it, such as `TcpRetransSegs`.
    pub fn statistic(&self, name: &str) -> Result<u64> {
        let table = self.run("nstat --ignore --noupdate --zeros")?;
        let count = table.lines().find_map(|line| {
            let mut words = line.split_whitespace();
            (words.next()? == name).then(|| words.next()?.parse().ok())?
        });
        count.with_context(|| format!("this kernel does not count {name}"))
    }

    /// The file that names it to `nsenter`, and after `netns` in an `ip` command.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// A namespace belongs to a thread, so the caller's own stays as it was.
fn on_another_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}

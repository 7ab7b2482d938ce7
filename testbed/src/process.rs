//! The `enoline` program on a test bed.

use std::fmt;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Bed, Family, Namespace, PORT};

/// A running `enoline`, which is killed when this is dropped.
pub struct Enoline {
    child: Child,
    stderr: BufReader<ChildStderr>,
    said: String,
}

/// What an `enoline` wrote to stderr.
pub struct Log(String);

impl Enoline {
    /// Starts `enoline connect` towards the peer, and returns its stdin and stdout too.
    pub fn connect(
        program: &Path,
        bed: &Bed,
        family: Family,
        flags: &str,
    ) -> Result<(Self, ChildStdin, ChildStdout)> {
        let (peer, link) = (family.peer(), family.flags());
        let arguments = format!("connect {peer} {link} --timeout 60s --stdin-wait 60s {flags}");
        let mut this = Self::start(program, &bed.ours, &arguments)?;
        let pipes = this.child.stdin.take().zip(this.child.stdout.take());
        let (stdin, stdout) = pipes.context("enoline has no pipes")?;
        Ok((this, stdin, stdout))
    }

    /// Starts `enoline serve echo`, and waits until it listens.
    pub fn echo(program: &Path, bed: &Bed, family: Family, flags: &str) -> Result<Self> {
        let arguments = format!("serve echo --listen {PORT} {} {flags}", family.flags());
        Self::listen(program, &bed.ours, &arguments)
    }

    /// Starts a command that serves on `host`, and waits until it listens.
    pub fn listen(program: &Path, host: &Namespace, arguments: &str) -> Result<Self> {
        let mut this = Self::start(program, host, arguments)?;
        while !this.said.contains("listening on") {
            let len = this.stderr.read_line(&mut this.said)?;
            ensure!(len > 0, "enoline ended before it listened:\n{}", this.said);
        }
        Ok(this)
    }

    /// Runs a command on `host` to a successful end, and reads its stdout as JSON.
    pub fn json(program: &Path, host: &Namespace, arguments: &str) -> Result<serde_json::Value> {
        let mut this = Self::start(program, host, arguments)?;
        let stdout = this.child.stdout.take().context("enoline has no stdout")?;
        this.finish()?;
        Ok(serde_json::from_reader(stdout)?)
    }

    /// Asks the program to end, and waits until it has.
    pub fn stop(mut self) -> Result<Log> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        self.log()
    }

    /// Waits for the program to end by itself, with success.
    pub fn finish(mut self) -> Result<Log> {
        let log = self.log()?;
        let status = self.child.wait()?;
        ensure!(status.success(), "enoline failed with {status}:\n{log}");
        Ok(log)
    }

    fn start(program: &Path, host: &Namespace, arguments: &str) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).arg("--verbose");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(Stdio::piped());
        let failed = || format!("cannot run {}", program.display());
        let mut child = host.enter(|| command.spawn().with_context(failed))?;
        let stderr = child.stderr.take().context("enoline has no stderr")?;
        Ok(Self {
            child,
            stderr: BufReader::new(stderr),
            said: String::new(),
        })
    }

    fn log(&mut self) -> Result<Log> {
        self.stderr.read_to_string(&mut self.said)?;
        Ok(Log(std::mem::take(&mut self.said)))
    }
}

impl Drop for Enoline {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Log {
    /// The counters that were above zero at exit.
    pub fn counters(&self) -> impl Iterator<Item = (&str, u64)> {
        let lines = self.0.lines().skip_while(|l| !l.starts_with("counters"));
        lines.filter_map(|line| {
            let (name, count) = line.trim().split_once(' ')?;
            Some((name, count.parse().ok()?))
        })
    }

    /// One counter, such as `tcp.retransmissions`.
    pub fn counter(&self, name: &str) -> u64 {
        let found = self.counters().find(|&(other, _)| other == name);
        found.map_or(0, |(_, count)| count)
    }
}

impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

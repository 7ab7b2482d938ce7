//! An `enoline run` under soak, and what can be seen of it from outside.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{Namespace, PATIENCE};

const LAST_LINES: usize = 10;

/// A running process, which is killed when this is dropped.
pub struct Daemon {
    pub name: &'static str,
    child: Child,
    program: PathBuf,
    /// Its file, its log and its admin socket.
    directory: TempDir,
    /// Its file after some number of reloads.
    settings: fn(usize) -> String,
}

/// A process at one moment.
#[derive(Clone)]
pub struct Vitals {
    pub name: &'static str,
    pub counters: BTreeMap<String, u64>,
    /// KiB of resident memory that no file backs.
    pub memory: u64,
    pub descriptors: usize,
}

impl Daemon {
    /// Starts it on `host`, and waits until it listens.
    pub fn start(
        name: &'static str,
        program: &Path,
        host: &Namespace,
        settings: fn(usize) -> String,
    ) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let file = directory.path().join("enoline.toml");
        fs::write(&file, settings(0))?;
        let mut command = command(program, &directory);
        command.args(["run", "--config"]).arg(file);
        command.stderr(File::create(directory.path().join("log"))?);
        let failed = || format!("cannot run {}", program.display());
        let mut daemon = Self {
            name,
            child: host.enter(|| command.spawn().with_context(failed))?,
            program: program.into(),
            directory,
            settings,
        };
        daemon.wait_for("listening on", 1)?;
        Ok(daemon)
    }

    /// Makes its reload of this `number`, and waits until that is in force.
    pub fn reload(&mut self, number: usize) -> Result<()> {
        let file = self.directory.path().join("enoline.toml");
        fs::write(file, (self.settings)(number))?;
        kill_process(Pid::from_child(&self.child), Signal::HUP)?;
        self.wait_for("reloaded", number)
    }

    pub fn examine(&self) -> Result<Vitals> {
        let mut status = command(&self.program, &self.directory);
        let output = status.args(["status", "--json", "--interval=0"]).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`enoline status`: {complaint}");
        let mut report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let process = PathBuf::from(format!("/proc/{}", self.child.id()));
        let memory = fs::read_to_string(process.join("status"))?;
        let kibibytes = |name: &str| -> Option<u64> {
            let line = memory.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse().ok()
        };
        let memory = ["RssAnon:", "RssShmem:"].map(kibibytes);
        Ok(Vitals {
            name: self.name,
            counters: serde_json::from_value(report["counters"].take())?,
            memory: (memory.into_iter().sum::<Option<_>>()).context("it has no memory")?,
            descriptors: fs::read_dir(process.join("fd"))?.count(),
        })
    }

    /// Asks it to end, which it must do in time and with success.
    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let (name, started) = (self.name, Instant::now());
        while self.child.try_wait()?.is_none() {
            ensure!(started.elapsed() < PATIENCE, "the {name} does not stop");
            thread::sleep(Duration::from_millis(20));
        }
        let status = self.child.wait()?;
        ensure!(status.success(), "the {name} ended with {status}");
        Ok(())
    }

    /// Prints the end of its log and its counters, on stderr.
    pub fn print_post_mortem(&self) {
        let log = self.log();
        let news = log.lines().filter(|line| !line.starts_with("listening on"));
        let lines: Vec<_> = news.filter(|&line| line != "reloaded").collect();
        let last = &lines[lines.len().saturating_sub(LAST_LINES)..];
        eprintln!("== the {}\n{}", self.name, last.join("\n"));
        let counters = self.examine().into_iter().flat_map(|v| v.counters);
        for (name, count) in counters.filter(|&(_, count)| count > 0) {
            eprintln!("  {name} {count}");
        }
    }

    fn wait_for(&mut self, start: &str, times: usize) -> Result<()> {
        let (name, started) = (self.name, Instant::now());
        loop {
            let (ended, log) = (self.child.try_wait()?, self.log());
            let error = log.lines().find(|line| line.starts_with("error"));
            ensure!(error.is_none(), "the {name} said: {}", error.unwrap_or(""));
            if log.lines().filter(|line| line.starts_with(start)).count() >= times {
                return Ok(());
            }
            let may_yet = ended.is_none() && started.elapsed() < PATIENCE;
            ensure!(may_yet, "the {name} never said `{start}`");
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Vitals {
    pub fn counter(&self, name: &str) -> Result<u64> {
        let count = self.counters.get(name).copied();
        count.with_context(|| format!("`enoline status` reports no {name}"))
    }
}

fn command(program: &Path, directory: &TempDir) -> Command {
    let mut command = Command::new(program);
    command.env("ENOLINE_RUNTIME_DIR", directory.path());
    command.stdin(Stdio::null());
    command
}

//! Running programs, and watching what they print.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_until;

/// The program under test.
pub const ENOLINE: &str = env!("CARGO_BIN_EXE_enoline");
/// Names the directory for admin sockets. Tests keep out of the machine's own.
pub const RUNTIME_DIR: &str = "ENOLINE_RUNTIME_DIR";

/// A command for `program` that is killed if the thread that starts it dies. It has pipes for stdin
/// and stdout.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program);
    command.env(RUNTIME_DIR, concat!(env!("CARGO_TARGET_TMPDIR"), "/run"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// A command for `enoline`, with the `words` as its arguments.
pub fn enoline(words: &str) -> Command {
    let mut command = command(ENOLINE);
    command.args(words.split_whitespace());
    command
}

/// Runs `command` to its end, with `input` on its stdin.
pub fn run(command: &mut Command, input: &[u8]) -> Outcome {
    let mut process = Process::spawn(command);
    let mut stdin = process.stdin();
    thread::scope(|scope| {
        // A process that fails need not read it all.
        scope.spawn(move || drop(stdin.write_all(input)));
        process.finish()
    })
}

/// A running program. Dropping it kills it.
pub struct Process {
    child: Child,
    stderr: fs::File,
}

impl Process {
    /// Starts `command`, keeping its stderr.
    pub fn spawn(command: &mut Command) -> Self {
        let stderr = tempfile::tempfile().unwrap();
        let child = command.stderr(stderr.try_clone().unwrap()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, stderr }
    }

    /// Starts `enoline serve`, and waits until it listens.
    pub fn serve(command: &mut Command) -> Self {
        let mut server = Self::spawn(command);
        server.wait_for("listening on");
        server
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("stdin is a pipe")
    }

    pub fn stdout(&mut self) -> ChildStdout {
        self.child.stdout.take().expect("stdout is a pipe")
    }

    /// What it has printed on stderr so far.
    pub fn stderr(&self) -> String {
        let mut bytes = vec![0; self.stderr.metadata().unwrap().len() as usize];
        self.stderr.read_exact_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Waits until `text` shows on stderr.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        wait_until(&format!("stderr has {text:?}"), || {
            let ended = self.child.try_wait().unwrap();
            let found = self.stderr().contains(text);
            assert!(found || ended.is_none(), "it ended without {text:?}");
            found
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends `signal`, and then waits for the end.
    pub fn stop(self, signal: Signal) -> Outcome {
        self.signal(signal);
        self.finish()
    }

    /// Waits for the end, reading stdout unless the test has taken it. Stdin stays open.
    pub fn finish(mut self) -> Outcome {
        let pipe = self.child.stdout.take();
        let reader = thread::spawn(move || {
            let mut bytes = Vec::new();
            pipe.map(|mut pipe| pipe.read_to_end(&mut bytes).unwrap());
            bytes
        });
        wait_until("the process ends", || {
            self.child.try_wait().unwrap().is_some()
        });
        Outcome {
            status: self.child.wait().unwrap(),
            stdout: reader.join().unwrap(),
            stderr: self.stderr(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("stderr of process {}:\n{}", self.pid(), self.stderr());
        }
    }
}

/// How a program ended.
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    /// Asserts a status of zero.
    #[track_caller]
    pub fn success(self) -> Self {
        assert!(self.status.success(), "{}:\n{}", self.status, self.stderr);
        self
    }

    /// Asserts a status of 1, after an error line that has `cause` in it.
    #[track_caller]
    pub fn failure(self, cause: &str) -> Self {
        let mut errors = self
            .stderr
            .lines()
            .filter(|line| line.starts_with("error: "));
        let explained = errors.next().is_some_and(|line| line.contains(cause));
        assert!(
            self.status.code() == Some(1) && explained && errors.next().is_none(),
            "expected one error with {cause:?}, but got {}:\n{}",
            self.status,
            self.stderr
        );
        self
    }

    /// Stdout as text.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// The session ID that `enoline connect` printed.
    #[track_caller]
    pub fn session_id(&self) -> &str {
        let mut lines = self.stderr.lines();
        let id = lines.find_map(|line| line.strip_prefix("session ID: "));
        id.unwrap_or_else(|| panic!("no session ID in:\n{}", self.stderr))
    }
}

/// Whether a process with this ID is still running.
pub fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

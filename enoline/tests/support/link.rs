//! A virtio link with a server at one end.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::process::{Process, enoline};

/// A directory for a link's socket. The server is 10.0.0.1 and fd00::1, on port 7.
pub struct Link {
    pub directory: TempDir,
}

impl Link {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { directory }
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("link")
    }

    /// The command `enoline serve WORDS`, at the vhost end.
    pub fn server(&self, words: &str) -> Command {
        let addresses = "--address 10.0.0.1/24 --address fd00::1/64";
        let mut command = enoline(&format!("serve {words} --listen 7 {addresses}"));
        command.arg(format!("--device=vhost:{}", self.socket().display()));
        command
    }

    /// Starts the server, and waits until it listens.
    pub fn serve(&self, words: &str) -> Process {
        Process::serve(&mut self.server(words))
    }

    /// The command `enoline connect WORDS`, at the other end.
    pub fn connect(&self, words: &str) -> Command {
        let addresses = "--address 10.0.0.2/24 --address fd00::2/64";
        let mut command = enoline(&format!("connect {words} {addresses}"));
        command.arg(format!("--device=virtio-user:{}", self.socket().display()));
        command
    }
}

//! Why DPDK or a port did not start.

use std::fmt::Display;

/// A failure to start DPDK or open a port. It displays as one line with the cause and the cure.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    chatter: String,
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// DPDK's environment did not start, or runs with other settings.
    Eal,
    /// The device's name or the port's settings cannot be used.
    InvalidSettings,
    /// No interface has that name.
    NoSuchInterface,
    /// The interface is down.
    InterfaceDown,
    /// The interface does not carry Ethernet frames.
    NotEthernet,
    /// The process lacks a right.
    PermissionDenied,
    /// Another process uses the socket.
    SocketBusy,
    /// The path names something other than a socket.
    NotASocket,
    /// The socket's directory does not exist.
    NoSuchDirectory,
    /// No vhost end answers on the socket.
    NobodyListening,
    /// There is too little memory for the buffers or rings.
    OutOfMemory,
    /// The driver or the operating system refused for another reason.
    Driver,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What DPDK printed while it failed. It is empty if DPDK was not at fault, and in verbose
    /// mode, which has shown it already.
    pub fn chatter(&self) -> &str {
        &self.chatter
    }

    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            chatter: String::new(),
        }
    }

    /// Puts what was attempted in front of the cause.
    pub(super) fn during(mut self, attempt: impl Display) -> Self {
        self.message = one_line(&format!("cannot {attempt}: {}", self.message));
        self
    }

    pub(super) fn with_chatter(mut self, chatter: String) -> Self {
        self.chatter = chatter;
        self
    }
}

/// Escapes control characters, which a path or an argument may hold.
pub(super) fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line
}

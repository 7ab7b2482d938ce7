//! Handing sessions' secrets to the application, so that it can decrypt its own captures.

use std::fmt;
use std::sync::Arc;

/// Takes one line of text for each secret that decrypts a session.
///
/// Whoever has the lines and a capture can read the traffic, and while a connection lasts can
/// forge it. `enoline decode` reads a file of them.
#[derive(Clone)]
pub struct KeyLog(Arc<Sink>);

type Sink = dyn Fn(fmt::Arguments<'_>) + Send + Sync;

impl KeyLog {
    /// The most bytes in a line.
    #[doc(hidden)]
    pub const MAX_LINE: usize = 320;

    /// A log that gives `sink` each line, without a line feed. It runs on an engine's thread or
    /// a TLS worker's, so it must not block.
    pub fn new(sink: impl Fn(fmt::Arguments<'_>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(sink))
    }

    /// Logs a line.
    #[doc(hidden)]
    #[cold]
    pub fn write(&self, line: fmt::Arguments<'_>) {
        (self.0)(line);
    }

    /// Logs a TLS secret in the NSS format, which Wireshark reads.
    #[doc(hidden)]
    pub fn write_tls(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let (client_random, secret) = (Hex(client_random), Hex(secret));
        self.write(format_args!("{label} {client_random} {secret}"));
    }
}

/// A log equals only its own clones.
impl PartialEq for KeyLog {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for KeyLog {}

impl fmt::Debug for KeyLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeyLog(..)")
    }
}

/// Displays bytes as lower-case hex.
#[derive(Clone, Copy)]
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

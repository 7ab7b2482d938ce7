//! The settings of one connection, and TCP's fixed timers.

use crate::congestion::Algorithm;
use crate::time::Span;

/// How long a lone segment waits for a reply to carry its ACK. It is far below the usual 40 ms,
/// so a peer that uses Nagle's algorithm hardly stalls.
pub const ACK_DELAY: Span = Span::from_millis(4);
/// The least time between two ACKs that answer unacceptable segments, on one connection.
pub const CHALLENGE_INTERVAL: Span = Span::from_millis(500);
/// How long data may go unacknowledged when no user timeout is set (RFC 9293 §3.8.3, R2).
pub const GIVE_UP: Span = Span::from_secs(900);
/// How long a passive open waits for the handshake's last ACK.
pub const HALF_OPEN_TIMEOUT: Span = Span::from_secs(63);
/// The receive window that a connection starts with.
pub const INITIAL_WINDOW: u32 = 128 << 10;
/// A smaller MSS from a peer is raised to this, so that it cannot make us send mostly headers.
pub const MIN_MSS: u16 = 256;

/// The settings of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// The congestion controller.
    pub congestion: Algorithm,
    /// Whether to spread a window over its round trip. BBR always does.
    pub pacing: bool,
    /// Whether to use explicit congestion notification.
    pub ecn: EcnMode,
    /// Whether a short segment waits while another short one is unacknowledged.
    pub nagle: bool,
    /// The most that the receive window grows to, in bytes.
    pub receive_buffer: u32,
    /// The most buffer memory that unacknowledged and unsent data pins, in bytes.
    pub send_buffer: u32,
    /// How long an active open keeps trying (RFC 9293 §3.8.3 asks for three minutes).
    pub connect_timeout: Span,
    /// How long data may stay unacknowledged, or unsent behind a shut window.
    pub user_timeout: Option<Span>,
    /// Probing of an idle peer.
    pub keep_alive: Option<KeepAlive>,
    /// How long a closed socket may take to finish before it is reset.
    pub linger: Option<Span>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            congestion: Algorithm::default(),
            pacing: true,
            ecn: EcnMode::default(),
            nagle: false,
            receive_buffer: 32 << 20,
            send_buffer: 48 << 20,
            connect_timeout: Span::from_secs(180),
            user_timeout: None,
            keep_alive: None,
            linger: None,
        }
    }
}

/// When to use explicit congestion notification (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EcnMode {
    /// Never.
    Off,
    /// When the peer's SYN asks for it.
    #[default]
    Accept,
    /// Ask for it in our own SYN too.
    Request,
}

/// When to probe an idle peer, and when to give up on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeepAlive {
    /// The silence before the first probe.
    pub idle: Span,
    /// The time between probes.
    pub interval: Span,
    /// How many may go unanswered.
    pub probes: u8,
}

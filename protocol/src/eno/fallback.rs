//! The ways in which a connection ends up as plain TCP.

/// Why a connection is not encrypted.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    thiserror::Error,
    strum::VariantArray,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Fallback {
    /// The policy is [`Mode::Off`](super::Mode::Off), or lists nothing to offer.
    #[error("encryption is turned off at this end")]
    Disabled,
    /// We left ENO out of a retransmitted SYN.
    #[error("SYNs with TCP-ENO went unanswered, so it was left out")]
    Unanswered,
    /// [`PathMemory`](super::PathMemory) advised against ENO.
    #[error("the path to this peer recently dropped SYNs with TCP-ENO")]
    HostilePath,
    /// The peer's SYN had no ENO option.
    #[error("the peer did not offer TCP-ENO, or the path removed it")]
    NotOffered,
    /// The peer's SYN-ACK had no ENO option.
    #[error("the peer did not answer TCP-ENO, or the path removed it")]
    NotAnswered,
    /// The peer's first ACK had no ENO option.
    #[error("the peer did not confirm TCP-ENO, or the path removed it")]
    NotConfirmed,
    /// The peer left ENO out of a retransmitted SYN.
    #[error("the peer withdrew its TCP-ENO offer")]
    Withdrawn,
    /// The option broke the rules of RFC 8547 §4.4.
    #[error("the peer's TCP-ENO option was ill-formed")]
    IllFormed,
    /// One SYN had several ENO options (RFC 8547 §4.1).
    #[error("the peer's SYN had more than one TCP-ENO option")]
    SeveralOptions,
    /// The option named no TEP (RFC 8547 §4.6).
    #[error("the peer knows TCP-ENO but offered no encryption protocol")]
    Vacuous,
    /// No TEP is valid for both hosts (RFC 8547 §4.5).
    #[error("the peer has no encryption protocol in common with this end")]
    NoCommonTep,
    /// The peer agreed to resume a session that we did not propose (RFC 8548 §3.5).
    #[error("the peer tried to resume a session that was not proposed")]
    WrongResumption,
    /// Both hosts sent the same b bit (RFC 8547 §4.3).
    #[error("both ends claimed the same TCP-ENO role, or the path echoed the option")]
    SameRole,
    /// The a bit is mandatory here and the peer did not set it (RFC 8547 §4.2).
    #[error("the peer did not set the application-aware bit, which this end requires")]
    PeerNotAware,
}

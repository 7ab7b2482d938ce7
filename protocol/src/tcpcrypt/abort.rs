//! The ways in which an encrypted connection fails.

use super::Shed;

/// Why a connection must be reset. The application gets it as an error, never as end of stream.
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
pub enum Abort {
    /// The stream did not begin with the expected Init message.
    #[error("the peer agreed to encrypt but sent no key exchange; the path may strip TCP-ENO")]
    BadMagic,
    /// An Init message is shorter than its fields.
    #[error("the peer's key exchange message is too short for its contents")]
    InitTooShort,
    /// An Init message is longer than [`MAX_INIT`](super::MAX_INIT).
    #[error("the peer's key exchange message is longer than 16 KiB")]
    InitTooLong,
    /// Init1 lists no cipher that the policy allows.
    #[error("the peer has no cipher in common with this end; allow AES-128-GCM at both")]
    NoCommonCipher,
    /// Init2 names a cipher that Init1 did not list.
    #[error("the peer chose a cipher that was not offered")]
    CipherNotOffered,
    /// The peer's public key failed its check (RFC 8548 §5).
    #[error("the peer's public key is invalid")]
    BadKey,
    /// The key service shed this exchange.
    #[error("too many key exchanges are waiting at this end; try again later")]
    Overloaded,
    /// The stack gave up waiting for the exchange to finish.
    #[error("the key exchange did not finish in time; the path may strip TCP-ENO")]
    ExchangeTimedOut,
    /// More than [`MAX_HELD`](super::MAX_HELD) bytes arrived before the keys were ready.
    #[error("the peer sent too much before the key exchange finished")]
    TooMuchEarlyData,
    /// A frame has no room for its tag, its flags or its urgent field.
    #[error(
        "the peer sent a frame too short to be valid; the data was altered or is not encrypted"
    )]
    ShortFrame,
    /// A frame failed authentication.
    #[error("a frame failed authentication; the data or the handshake was altered on the way")]
    BadTag,
    /// Bytes followed the frame with FINp.
    #[error("data arrived after the peer's end of stream")]
    DataAfterEnd,
    /// TCP's FIN came without a frame with FINp.
    #[error("the stream was cut short: it closed without an authenticated end")]
    Truncated,
    /// A resumed stream closed within its first frame, as plaintext read for a frame tends to.
    #[error("the peer agreed to resume but sent no valid frame; the path may strip TCP-ENO")]
    NoFrame,
}

#[doc(hidden)]
impl From<Shed> for Abort {
    fn from(_: Shed) -> Self {
        Self::Overloaded
    }
}

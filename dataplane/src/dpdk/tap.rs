//! Showing a queue's frames to a capture.

/// Something that is shown each frame as it is on the wire: a received one before it is opened, and
/// a sent one after it is sealed.
pub trait Tap: Send {
    /// Looks at a frame. This is the hot path, so it must not wait.
    fn see(&mut self, direction: Direction, frame: &[u8]);

    /// Whether it wants no more, and can be dropped.
    fn is_closed(&self) -> bool;
}

/// Which way a frame is going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the device.
    Inbound,
    /// To the device.
    Outbound,
}

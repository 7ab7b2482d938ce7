//! Sequence numbers that do not wrap.

use std::ops::{Add, AddAssign, Sub};

/// A place in one direction's sequence space.
///
/// Its low 32 bits are the number on the wire and the rest count the wraps, so places compare as
/// plain integers. [`Seq::near`] is the only code that knows about wrapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seq(u64);

impl Seq {
    /// Before every place in a connection.
    pub const MIN: Self = Self(0);

    /// The place of a connection's initial sequence number. It leaves room below for the old
    /// numbers that a peer may send.
    #[inline]
    pub fn initial(wire: u32) -> Self {
        Self(1 << 33 | u64::from(wire))
    }

    /// The place closest to this one that has the number `wire`.
    #[inline]
    pub fn near(self, wire: u32) -> Self {
        let distance = wire.wrapping_sub(self.wire()) as i32;
        Self(self.0.wrapping_add_signed(distance.into()))
    }

    /// The number on the wire.
    #[inline]
    pub fn wire(self) -> u32 {
        self.0 as u32
    }

    /// The place as an ever-growing count.
    #[inline]
    pub fn offset(self) -> u64 {
        self.0
    }
}

impl Add<u32> for Seq {
    type Output = Self;
    #[inline]
    fn add(self, len: u32) -> Self {
        Self(self.0 + u64::from(len))
    }
}

impl AddAssign<u32> for Seq {
    #[inline]
    fn add_assign(&mut self, len: u32) {
        *self = *self + len;
    }
}

impl Sub for Seq {
    type Output = u32;
    /// The distance from `earlier`, or zero if that is the later one.
    #[inline]
    fn sub(self, earlier: Self) -> u32 {
        self.0.saturating_sub(earlier.0) as u32
    }
}

/// Whether `a` comes before `b` on a 32-bit circle, for timestamps and bare sequence numbers.
#[inline]
pub fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

//! The window and threshold that every algorithm keeps, held within their limits.

/// The largest congestion window: 1 GiB, the most that a peer can advertise (RFC 7323 §2.3).
pub const MAX_WINDOW: u32 = 1 << 30;

/// RFC 6928.
const INITIAL_SEGMENTS: u32 = 10;

#[derive(Clone, Debug)]
pub(super) struct Window {
    size: u32,
    pub threshold: u32,
    mss: u32,
}

impl Window {
    pub fn new(mss: u32) -> Self {
        let mss = mss.clamp(1, u16::MAX.into());
        Self {
            size: INITIAL_SEGMENTS * mss,
            threshold: MAX_WINDOW,
            mss,
        }
    }

    #[inline]
    pub fn size(&self) -> u32 {
        self.size
    }

    /// From 1 to 65,535, so a few segments never overflow.
    #[inline]
    pub fn mss(&self) -> u32 {
        self.mss
    }

    #[inline]
    pub fn initial(&self) -> u32 {
        INITIAL_SEGMENTS * self.mss
    }

    #[inline]
    pub fn in_slow_start(&self) -> bool {
        self.size < self.threshold
    }

    #[inline]
    pub fn set(&mut self, size: u32) {
        self.size = size.min(MAX_WINDOW).max(self.mss);
    }

    #[inline]
    pub fn grow(&mut self, bytes: u32) {
        self.set(self.size.saturating_add(bytes));
    }

    pub fn raise_to(&mut self, size: u32) {
        self.set(self.size.max(size));
    }

    /// The initial window counts segments (RFC 5681 §3.1). A later one was measured in bytes, and
    /// keeps them.
    pub fn set_mss(&mut self, mss: u32) {
        let fresh = Self::new(mss);
        if self.size == self.initial() && self.threshold == MAX_WINDOW {
            *self = fresh;
            return;
        }
        self.mss = fresh.mss;
        self.threshold = self.threshold.max(2 * self.mss);
        self.set(self.size);
    }
}

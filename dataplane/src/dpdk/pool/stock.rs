//! A pool's free buffers, and the count of references to those in use.
//!
//! References are counted here rather than in the mbuf's `refcnt`, which stays 1. A driver that
//! frees a sent frame thus gives up one reference like any other holder. That needs no atomic
//! instruction, and virtio keeps its fast path, which it refuses to a shared mbuf.

use std::{
    cell::UnsafeCell,
    ptr::{self, NonNull},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use super::Raw;

/// A stack of free buffers, so that the next one taken is the one most likely to be in cache.
/// One thread owns it.
pub(in crate::dpdk) struct Stock {
    slots: UnsafeCell<Box<[NonNull<Raw>]>>,
    capacity: usize,
    /// Written by the owner alone.
    len: AtomicUsize,
    owner: AtomicUsize,
    /// References given up by a driver's own threads, which the owner has yet to release.
    strays: Mutex<Vec<NonNull<Raw>>>,
    has_strays: AtomicBool,
}

// SAFETY: only the owner touches `slots`; the other fields are atomic or locked.
unsafe impl Sync for Stock {}

impl Stock {
    /// An empty stock with room for `capacity` buffers, owned by the calling thread.
    pub fn new(capacity: usize) -> Self {
        Self {
            slots: UnsafeCell::new(vec![NonNull::dangling(); capacity].into()),
            capacity,
            len: AtomicUsize::new(0),
            owner: AtomicUsize::new(this_thread()),
            strays: Mutex::default(),
            has_strays: AtomicBool::new(false),
        }
    }

    /// How many buffers are free.
    #[inline]
    pub fn len(&self) -> usize {
        self.len.load(Ordering::Acquire)
    }

    /// How many there are in all.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether every buffer is back.
    pub fn is_full(&self) -> bool {
        self.len() == self.capacity
    }

    /// Whether the calling thread is the owner.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.owner.load(Ordering::Relaxed) == this_thread()
    }

    /// Makes the calling thread the owner.
    ///
    /// # Safety
    ///
    /// The last owner must have made its last call, and handed the pool over.
    pub unsafe fn adopt(&self) {
        self.owner.store(this_thread(), Ordering::Relaxed);
    }

    /// Takes a buffer.
    ///
    /// # Safety
    ///
    /// Only the owner may call this.
    #[inline]
    pub unsafe fn take(&self) -> Option<NonNull<Raw>> {
        let top = self.len().checked_sub(1)?;
        self.len.store(top, Ordering::Relaxed);
        // SAFETY: the owner alone reaches the slots.
        Some(unsafe { (*self.slots.get())[top] })
    }

    /// Takes `count` buffers, or none if there are too few.
    ///
    /// # Safety
    ///
    /// Only the owner may call this, and `out` must have room for `count` pointers.
    pub unsafe fn take_many(&self, out: *mut NonNull<Raw>, count: usize) -> bool {
        let len = self.len();
        let Some(rest) = len.checked_sub(count) else {
            return false;
        };
        // SAFETY: the owner alone reaches the slots.
        let slots = unsafe { &*self.slots.get() };
        for (index, &mbuf) in slots[rest..len].iter().rev().enumerate() {
            // SAFETY: `index` is below `count`.
            unsafe { out.add(index).write(mbuf) };
        }
        self.len.store(rest, Ordering::Relaxed);
        true
    }

    /// Gives up one reference. The last one frees the buffer.
    ///
    /// # Safety
    ///
    /// Only the owner may call this, with a reference that it holds to a buffer of this pool.
    #[inline]
    pub unsafe fn release(&self, mbuf: NonNull<Raw>) {
        // SAFETY: the reference keeps the mbuf alive, and the owner alone reaches its count.
        let sharers = unsafe { &mut (*mbuf.as_ptr()).state.sharers };
        if *sharers > 0 {
            *sharers -= 1;
            return;
        }
        let len = self.len();
        // SAFETY: the owner alone reaches the slots.
        unsafe { (*self.slots.get())[len] = mbuf };
        self.len.store(len + 1, Ordering::Release);
    }

    /// Leaves references for the owner to release.
    ///
    /// # Safety
    ///
    /// The caller must hold these references, to buffers of this pool.
    #[cold]
    pub unsafe fn release_from_afar(&self, mbufs: &[NonNull<Raw>]) {
        let mut strays = self.strays.lock().unwrap_or_else(PoisonError::into_inner);
        strays.extend_from_slice(mbufs);
        self.has_strays.store(true, Ordering::Relaxed);
    }

    /// Releases what other threads left.
    ///
    /// # Safety
    ///
    /// Only the owner may call this.
    #[inline]
    pub unsafe fn collect_strays(&self) {
        if !self.has_strays.load(Ordering::Relaxed) {
            return;
        }
        let mut strays = self.strays.lock().unwrap_or_else(PoisonError::into_inner);
        self.has_strays.store(false, Ordering::Relaxed);
        for mbuf in strays.drain(..) {
            // SAFETY: each stray is a reference that its holder handed over.
            unsafe { self.release(mbuf) };
        }
    }

    /// Frees the stack's own memory.
    ///
    /// # Safety
    ///
    /// No thread may take or release a buffer again.
    pub unsafe fn close(&self) {
        // SAFETY: nothing else reaches the slots any more.
        unsafe { *self.slots.get() = Box::default() };
    }
}

/// A number that no other running thread has.
#[inline]
fn this_thread() -> usize {
    thread_local! {
        static MARK: u8 = const { 0 };
    }
    MARK.with(|mark| ptr::from_ref(mark).addr())
}

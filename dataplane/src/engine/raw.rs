//! An engine's queue without its stack, for the packet generator. It is not part of the library's
//! interface.

use enoline_protocol::time::Instant;

use super::Engine;
use crate::dpdk::{Burst, Queue};

impl Engine {
    /// The queue. An engine that takes no turns leaves it alone.
    #[doc(hidden)]
    pub fn raw_queue(&mut self) -> &mut Queue {
        &mut self.stack.link_mut().queue
    }

    /// As [`poll`](Self::poll), for an engine with a virtual link to itself. `sift` may send frames
    /// of its own, and take received ones before the stack sees them.
    #[doc(hidden)]
    pub fn poll_sifting(&mut self, sift: impl FnOnce(&mut Queue, &mut Burst)) {
        self.stack
            .advance(Instant::ZERO + self.origin.elapsed().into());
        self.stack.flush();
        let queue = self.raw_queue();
        queue.flush();
        let mut frames = queue.receive();
        sift(queue, &mut frames);
        self.receive(&mut frames);
        if self.stack.take_busy() {
            self.pace.note_busy();
        }
    }
}

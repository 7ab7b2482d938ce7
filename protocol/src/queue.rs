//! Queues that most connections only ever put one item in.

use std::collections::VecDeque;

/// Adds `item` to the back. An empty queue gets room for just that one, where the usual four would
/// add a fifth to the memory of a connection that trades requests and replies.
#[inline(always)]
pub fn push<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.capacity() == 0 {
        queue.reserve_exact(1);
    }
    queue.push_back(item);
}

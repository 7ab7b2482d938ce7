//! The control thread: ephemeral keys, key agreement and the session cache.

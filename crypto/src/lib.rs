//! AEADs, key agreement, HKDF and secrets that wipe themselves.

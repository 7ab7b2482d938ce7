//! A deterministic network simulator that runs the real protocol code.

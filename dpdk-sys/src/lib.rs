//! Raw bindings to the system's DPDK, limited to what Enoline calls.
//!
//! Names that start with `enoline_` come from `shim.h`, which documents them. They stand in for
//! DPDK's inline functions and macros, and for structures whose spelling differs between releases.

#![allow(
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unsafe_code,
    unsafe_op_in_unsafe_fn,
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    reason = "generated code"
)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));

//! Packets, socket calls and jumps in time, on plain and encrypting stacks.

#![no_main]

#[path = "../../sim/tests/packets/driver.rs"]
mod driver;
#[path = "../../sim/tests/packets/host.rs"]
mod host;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    driver::run(script);
});

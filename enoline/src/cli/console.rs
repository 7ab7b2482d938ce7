//! Messages for people. They go to stderr, since stdout carries the command's data.

use std::fmt;
use std::io::{self, Write};

/// Prints a line on stderr. Unlike `eprintln!`, it survives a closed stderr.
macro_rules! note {
    ($($format:tt)*) => {
        $crate::cli::console::write_line(format_args!($($format)*))
    };
}
pub(crate) use note;

/// Makes one write, so that the lines of processes that share a terminal do not mix.
pub fn write_line(line: fmt::Arguments<'_>) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Escapes control characters, which a path or an argument may hold.
pub fn one_line(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

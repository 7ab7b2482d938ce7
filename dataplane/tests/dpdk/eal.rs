use std::{fs, process::Output};

use enoline_dataplane::dpdk::{Eal, EalConfig, ErrorKind};
use rustix::thread::sched_getaffinity;

use crate::support::*;

/// Starts DPDK as a program would, and prints any error.
fn start(arguments: String, verbose: bool) {
    let mut config = EalConfig::default();
    (config.arguments, config.verbose) = (arguments, verbose);
    if let Err(error) = Eal::start(&config) {
        eprintln!("error: {error}");
        std::process::exit(1);
    }
}

fn assert_only_the_harness_printed(output: &Output) {
    let stdout = String::from_utf8_lossy(&output.stdout);
    let foreign = |line: &&str| {
        !["running", "test", "ok"]
            .iter()
            .any(|s| line.starts_with(s))
    };
    let lines = stdout.lines().filter(|line| !line.is_empty());
    assert_eq!(lines.filter(foreign).count(), 0, "{stdout}");
}

#[test]
fn a_link_prints_nothing_pins_nothing_and_leaves_no_files() {
    if child_argument().is_some() {
        let before = sched_getaffinity(None).unwrap();
        drop(link(&Socket::new()));
        for task in fs::read_dir("/proc/self/task").unwrap() {
            let id = task.unwrap().file_name().to_str().unwrap().parse().unwrap();
            let affinity = sched_getaffinity(rustix::process::Pid::from_raw(id));
            assert_eq!(affinity.unwrap(), before);
        }
        return;
    }
    let directory = tempfile::tempdir().unwrap();
    // Nothing can be created below the second, even by root.
    for runtime in [directory.path(), "/dev/null".as_ref()] {
        let output = succeed(this_test_again(&[], "").env("RUNTIME_DIRECTORY", runtime));
        assert_only_the_harness_printed(&output);
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn the_users_core_list_does_not_pin_the_caller() {
    if child_argument().is_some() {
        let before = sched_getaffinity(None).unwrap();
        let cpu = rustix::thread::sched_getcpu();
        start(format!("--lcores 0@{cpu}"), false);
        return assert_eq!(sched_getaffinity(None).unwrap(), before);
    }
    succeed(&mut this_test_again(&[], ""));
}

#[test]
fn verbose_chatter_goes_to_stderr() {
    if child_argument().is_some() {
        return start(String::new(), true);
    }
    let output = succeed(&mut this_test_again(&[], ""));
    assert_only_the_harness_printed(&output);
    assert!(String::from_utf8_lossy(&output.stderr).contains("EAL: "));
}

#[test]
fn bad_arguments_get_one_line() {
    if let Some(arguments) = child_argument() {
        return start(arguments, false);
    }
    for (arguments, cause) in [
        ("--bogus", "--bogus"),
        ("stray", "stray"),
        ("'open", "quote"),
        ("--help", "--help"),
        ("--hel", "--eal"),
        ("-d /no/such.so", "such.so"),
        ("--lcores 0@0,1@1000", "--eal"),
    ] {
        let output = this_test_again(&[], arguments).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{arguments}: {stderr}");
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        assert!(stderr.starts_with("error: cannot start DPDK: ") && stderr.contains(cause));
        assert_only_the_harness_printed(&output);
    }
}

#[test]
fn a_second_start_must_match_the_first() {
    assert!(eal().version().starts_with("DPDK"));
    let error = Eal::start(&EalConfig::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Eal);
}

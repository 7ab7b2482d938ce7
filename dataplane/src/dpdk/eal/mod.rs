//! DPDK's environment, of which a process has one.

#![allow(unsafe_code)]

mod arguments;
mod chatter;
mod last_words;
mod needs;

use std::{
    env,
    ffi::{CStr, CString, c_char, c_int},
    fs, io,
    path::PathBuf,
    sync::OnceLock,
};

use enoline_dpdk_sys as sys;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::{Error, ErrorKind};
pub(super) use chatter::Setup;
pub(crate) use needs::Needs;

/// How to start DPDK. The default needs no hugepages and no rights, and leaves no file behind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EalConfig {
    /// More EAL arguments, quoted as in a shell. They displace the defaults that they conflict
    /// with: `-m` sets the memory, `--huge-dir`, `--socket-mem` or `--in-memory` turn hugepages
    /// on, and `-a` or `-b` turn the PCI scan on.
    pub arguments: String,
    /// Whether DPDK's messages go to stderr as they come.
    pub verbose: bool,
}

/// Proof that DPDK has started. It runs until the process ends.
#[derive(Clone, Debug)]
pub struct Eal(());

impl Eal {
    /// Starts DPDK, or returns the outcome of an earlier start with the same settings.
    ///
    /// The calling thread keeps its CPU affinity and DPDK's helper threads inherit it, so call
    /// this before pinning. DPDK ends the process over a few arguments, such as a worker on a CPU
    /// that does not exist; the process then prints one line and exits with status 1.
    pub fn start(config: &EalConfig) -> Result<Self, Error> {
        Self::start_for(config, &Needs::default())
    }

    /// As [`start`](Self::start), with the memory and the devices that some ports need. Only the
    /// first start of a process can provide them.
    pub(crate) fn start_for(config: &EalConfig, needs: &Needs) -> Result<Self, Error> {
        static FIRST: OnceLock<(EalConfig, Result<(), Error>)> = OnceLock::new();
        let outcome = arguments::split(&config.arguments).and_then(|extra| {
            let (first, outcome) =
                FIRST.get_or_init(|| (config.clone(), start(config, needs, extra)));
            if first != config {
                return Err(failure(
                    "a process starts it once; give every port the same EAL settings",
                ));
            }
            outcome.clone()
        });
        outcome.map(Self).map_err(|e| e.during("start DPDK"))
    }

    /// The library's name and release, such as "DPDK 22.11.11".
    pub fn version(&self) -> &'static str {
        // SAFETY: DPDK returns a terminated string in static storage.
        let version = unsafe { CStr::from_ptr(sys::rte_version()) };
        version.to_str().unwrap_or("DPDK")
    }

    /// Whether packet memory lies in hugepages.
    pub fn has_hugepages(&self) -> bool {
        // SAFETY: this reads a setting that is fixed once the EAL has started.
        unsafe { sys::rte_eal_has_hugepages() != 0 }
    }
}

/// The error of the last DPDK call on this thread.
pub(super) fn last_error() -> io::Error {
    // SAFETY: this reads a thread-local integer.
    io::Error::from_raw_os_error(unsafe { sys::enoline_errno() })
}

fn start(config: &EalConfig, needs: &Needs, extra: Vec<String>) -> Result<(), Error> {
    let affinity = sched_getaffinity(None).map_err(|error| failure(error.to_string()))?;
    let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| affinity.is_set(cpu));
    let extra = needs.add_to(extra)?;
    let arguments = arguments::with_defaults(extra, cpus, config.verbose);
    chatter::install(config.verbose)?;

    let setup = Setup::begin();
    let runtime_dir = Some(runtime_dir()).filter(|dir| !dir.exists());
    let started = last_words::guard(|| init(&arguments));
    if let Some(dir) = runtime_dir {
        // This fails, rightly, if the user's arguments or another process put something there.
        let _ = fs::remove_dir(dir);
    }
    // DPDK pins the thread that starts it, and every later thread would inherit that.
    sched_setaffinity(None, &affinity).map_err(|error| failure(error.to_string()))?;
    started.map_err(|fallback| {
        let chatter = setup.chatter();
        let cause = chatter::first_complaint(&chatter).unwrap_or(&fallback);
        failure(format!("{cause}; {}", cure(config))).with_chatter(chatter)
    })
}

fn init(arguments: &[String]) -> Result<(), String> {
    // Leaked, because DPDK may keep pointers into its arguments.
    let to_c = |argument: &String| CString::new(argument.as_str()).map(CString::into_raw);
    let argv: Result<Vec<*mut c_char>, _> = arguments.iter().map(to_c).collect();
    let mut argv = argv.map_err(|error| error.to_string())?;
    let argc = argv.len();
    argv.push(std::ptr::null_mut());
    let argv = argv.leak();

    // SAFETY: `argv` holds `argc` terminated strings that live for ever, and this runs once.
    let parsed = unsafe { sys::rte_eal_init(argc as c_int, argv.as_mut_ptr()) };
    let parsed = usize::try_from(parsed).map_err(|_| last_error().to_string())?;
    if parsed + 1 < argc {
        // SAFETY: DPDK only reorders the strings, leaving those it did not parse at the end.
        let stray = unsafe { CStr::from_ptr(argv[parsed + 1]) };
        return Err(format!("{stray:?} is not an EAL option"));
    }
    // SAFETY: the EAL has started.
    if unsafe { sys::enoline_mbuf_reserve_state() } < 0 {
        return Err("a driver took the mbuf field that Enoline needs".into());
    }
    Ok(())
}

/// The directory that DPDK creates even when it has nothing to put there.
fn runtime_dir() -> PathBuf {
    let parent = env::var_os("RUNTIME_DIRECTORY").unwrap_or_else(|| {
        if rustix::process::getuid().is_root() {
            "/var/run".into()
        } else {
            env::var_os("XDG_RUNTIME_DIR").unwrap_or_else(|| "/tmp".into())
        }
    });
    PathBuf::from(parent).join("dpdk")
}

fn cure(config: &EalConfig) -> &'static str {
    if config.arguments.trim().is_empty() {
        "run with --verbose to see more"
    } else {
        "check the --eal arguments"
    }
}

fn failure(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Eal, message)
}

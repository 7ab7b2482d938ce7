//! Starts a command's engines, and reports on them at both ends of their lives.

use std::time::{Duration, Instant};

use anyhow::ensure;
use enoline::{Config, Engine};

use super::console::note;

/// How long an engine runs on after its work. A peer can take the last ACK or reset out of a
/// virtio ring only while this process lives.
const LAST_WORDS: Duration = Duration::from_millis(30);

/// Runs `main` on an engine for each configured core, and returns when all have ended.
pub fn on_each_core<T: Send>(
    config: &Config,
    main: impl Fn(&mut Engine) -> anyhow::Result<T> + Sync,
) -> anyhow::Result<Vec<T>> {
    on_each_port(std::slice::from_ref(config), main)
}

/// As [`on_each_core`], for several ports.
pub fn on_each_port<T: Send>(
    configs: &[Config],
    main: impl Fn(&mut Engine) -> anyhow::Result<T> + Sync,
) -> anyhow::Result<Vec<T>> {
    let attend = |engine: &mut Engine| attend(&configs[engine.port_number()], engine, &main);
    let outcomes = enoline::run_ports(configs, attend)?;
    outcomes.into_iter().collect()
}

/// Runs `main` on one engine. This pins the calling thread, so start other threads first.
pub fn on_this_thread<T>(
    config: &Config,
    main: impl FnOnce(&mut Engine) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let cores = config.cores.len();
    ensure!(
        cores <= 1,
        "cannot use {cores} cores for one connection; give --cores one CPU"
    );
    attend(config, &mut Engine::start(config)?, main)
}

/// Names the device, the addresses, the CPU and the AES path.
pub fn announce(config: &Config, engine: &Engine) {
    let addresses: Vec<_> = config.addresses.iter().map(|a| a.to_string()).collect();
    note!(
        "engine on CPU {}: {}, {}, AES by {}",
        engine.cpu(),
        config.device,
        addresses.join(" "),
        enoline::aes_path()
    );
    if let Some(warning) = engine.warning() {
        note!("warning: {warning}");
    }
}

fn attend<T>(config: &Config, engine: &mut Engine, main: impl FnOnce(&mut Engine) -> T) -> T {
    let outcome = main(engine);
    let ended = Instant::now();
    while ended.elapsed() < LAST_WORDS {
        engine.wait();
        while engine.next_event().is_some() {}
    }
    if config.verbose {
        let counters = engine.counters().into_iter();
        let lines = counters
            .filter(|&(_, count)| count > 0)
            .map(|(name, count)| format!("\n  {name} {count}"));
        let lines: String = lines.collect();
        note!("counters on CPU {}:{lines}", engine.cpu());
    }
    outcome
}

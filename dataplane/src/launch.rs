//! Starting a process's port, control thread and engines.

use std::sync::Arc;
use std::thread;

use enoline_control::{Arrangement, Control};
use enoline_protocol::ip;

use crate::cpus::{self, Placement};
use crate::dpdk::{Eal, Port};
use crate::error::Cause;
use crate::{Config, Engine, StartError};

/// Starts an engine on each of the configured cores, runs `main` on each engine's own thread, and
/// returns their results when all have ended.
pub fn run<T: Send>(
    config: &Config,
    main: impl Fn(&mut Engine) -> T + Sync,
) -> Result<Vec<T>, StartError> {
    let seats = prepare(config).map_err(StartError::new)?;
    thread::scope(|scope| {
        let spawn = |seat: Seat| {
            let builder = thread::Builder::new().name(format!("engine-{}", seat.cpu));
            builder.spawn_scoped(scope, || {
                Engine::take(seat, config).map(|mut engine| main(&mut engine))
            })
        };
        let threads: Result<Vec<_>, _> = seats.into_iter().map(spawn).collect();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        threads
            .map_err(StartError::new)?
            .into_iter()
            .map(join)
            .collect()
    })
}

/// What one engine is made from, on the thread that will run it.
pub(crate) struct Seat {
    pub cpu: usize,
    pub port: Port,
    pub interface: ip::Config,
    pub shared: Arc<Shared>,
}

/// What lasts until a process's last engine stops.
pub(crate) struct Shared {
    pub control: Control,
    _placement: Placement,
}

/// Checks all that it can before it touches the device.
pub(crate) fn prepare(config: &Config) -> Result<Vec<Seat>, Cause> {
    const ANY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
    config.interface(ANY_MAC, 1500)?;
    config.keys().validate()?;
    let placement = Placement::new(&config.cores, config.control_core)?;
    let &[cpu] = &placement.engines[..] else {
        return Err(Cause::TooManyCores(placement.engines.len()));
    };
    let port = Port::open(&Eal::start(&config.eal())?, &config.device, &config.port())?;
    let interface = config.interface(port.mac(), port.mtu())?;
    if !config.core_dumps {
        enoline_control::forbid_core_dumps()?;
    }
    let shared = Arc::new(Shared {
        control: start_control(config, &placement.others)?,
        _placement: placement,
    });
    Ok(vec![Seat {
        cpu,
        port,
        interface,
        shared,
    }])
}

/// A lone spare CPU is left to the system, and to whatever is at the link's other end.
fn start_control(config: &Config, spare: &[usize]) -> Result<Control, Cause> {
    let cpu = config.control_core;
    if cpu.is_none() && spare.len() < 2 {
        return Ok(Control::start(config.keys(), Arrangement::Engines)?);
    }
    let before = cpus::allowed()?;
    if cpu.is_none() {
        cpus::confine(spare)?;
    }
    let control = Control::start(config.keys(), Arrangement::Thread { cpu });
    cpus::confine(&before)?;
    Ok(control?)
}

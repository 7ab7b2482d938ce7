//! `enoline serve`: small services to test and measure against.

mod discard;
pub mod echo;
mod http;
pub mod server;

use std::sync::Once;
use std::time::Duration;

use anyhow::Context;

use super::console::note;
use super::flags::{ConnectionFlags, PortFlags, values};
use super::{launch, signals};

/// How long a peer may be silent before it is probed, so that dead ones do not pile up.
const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// The arguments of `enoline serve`.
#[derive(clap::Args)]
pub struct Args {
    /// The service
    service: Kind,
    /// The TCP port to listen on
    #[arg(long, value_name = "PORT", value_parser = values::port)]
    listen: u16,
    /// How long an HTTP client may idle, take over a request, or leave a response unread
    #[arg(long, value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = values::positive_duration)]
    timeout: Duration,
    #[command(flatten)]
    port: PortFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Kind {
    Echo,
    Discard,
    Http,
}

/// Serves on every core until a signal comes, which is this command's normal end.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let (configs, port) = (args.port.configs()?, args.listen);
    let mut options = args.connection.options(KEEP_ALIVE);
    if args.service == Kind::Http {
        options = options.user_timeout(args.timeout);
    }
    let ready = Once::new();
    let outcome = launch::on_each_port(&configs, |engine| {
        let listening = engine.listen(port, &options);
        listening.with_context(|| format!("cannot listen on port {port}"))?;
        launch::announce(&configs[engine.port_number()], engine);
        let (service, mode) = (args.service, args.connection.encryption);
        ready.call_once(|| note!("listening on port {port}: {service}, encryption {mode}"));
        match service {
            Kind::Echo => server::run(engine, echo::Echo::default()),
            Kind::Discard => server::run(engine, discard::Discard),
            Kind::Http => server::run(engine, http::Http::new(args.timeout)),
        }
        Ok(())
    });
    match signals::received() {
        Some(_) => Ok(()),
        None => outcome.map(drop),
    }
}

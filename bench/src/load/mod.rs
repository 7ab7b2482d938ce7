//! The load generator: workloads that run on an [`Engine`], and what they measure.
//!
//! Only completed and checked work is counted, after a warm-up. A turn reads the clock once, and a
//! request allocates nothing.

mod bulk;
mod calls;
mod http;
mod live;
mod pattern;
mod plan;
mod report;
mod requests;
mod sender;
pub mod server;
mod tally;

use enoline_dataplane::Engine;

pub use self::http::{BadPath, HttpPath};
pub use self::live::{Live, Progress, Stage};
pub use self::plan::{Plan, Service, Workload};
pub use self::report::Report;
pub use self::tally::{Fault, Tally};

/// Runs `plan` on one engine, until it is done or `live` is stopped.
pub fn drive(engine: &mut Engine, plan: &Plan, live: &Live) -> Tally {
    match (plan.workload, &plan.service) {
        _ if plan.connections == 0 => Tally::default(),
        (Workload::Bulk, Service::Echo | Service::Source) => bulk::drive(engine, plan, live),
        _ => requests::drive(engine, plan, live),
    }
}

//! The life of a serving process: starting, reloading, draining and stopping.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};

use super::plan::Plan;
use super::worker::Order;
use super::{Reloader, notify};
use crate::cli::admin::Admin;
use crate::cli::console::{note, one_line};
use crate::cli::flags::values;
use crate::cli::signals::Request;

/// What the supervisor hears of.
pub enum Report {
    Signal(Request),
    /// An engine awaits its orders. It stops when this is dropped.
    Started(Sender<Order>),
    /// An engine follows the latest plan.
    Applied,
    /// An engine has no connection left.
    Drained,
    /// An engine has stopped, or none could start.
    Ended,
    /// The settings have been read again.
    Loaded(anyhow::Result<Plan>),
}

/// How serving ended.
pub struct Ending {
    /// The last plan.
    pub plan: Arc<Plan>,
    /// Whether a signal asked for it.
    pub was_asked: bool,
}

/// The thread that tells the engines what to do.
pub struct Supervisor {
    plan: Arc<Plan>,
    reloader: Option<Reloader>,
    admin: Arc<Admin>,
    reports: Sender<Report>,
    inbox: Receiver<Report>,
    engines: Vec<Sender<Order>>,
    /// The engines that have yet to take up the latest plan.
    behind: usize,
    drained: usize,
    loaded: Option<anyhow::Result<Plan>>,
    wants_reload: bool,
    wants_end: bool,
}

/// The process must end now.
struct Halt;

impl Supervisor {
    /// `reports` leads to `inbox`.
    pub fn new(
        plan: Plan,
        reloader: Option<Reloader>,
        admin: Arc<Admin>,
        reports: Sender<Report>,
        inbox: Receiver<Report>,
    ) -> Self {
        Self {
            behind: plan.settings.engines(),
            plan: Arc::new(plan),
            reloader,
            admin,
            reports,
            inbox,
            engines: Vec::new(),
            drained: 0,
            loaded: None,
            wants_reload: false,
            wants_end: false,
        }
    }

    /// Returns when the engines are to stop, which they then do.
    pub fn run(mut self) -> Ending {
        let (Ok(()) | Err(Halt)) = self.supervise();
        Ending {
            plan: self.plan,
            was_asked: self.wants_end,
        }
    }

    fn supervise(&mut self) -> Result<(), Halt> {
        self.wait(None, |s| s.behind == 0 || s.wants_end)?;
        if self.wants_end {
            return Ok(());
        }
        self.admin.set_backends(self.plan.backends());
        self.admin.set_ready(true);
        self.plan.announce();
        notify::ready("serving");
        loop {
            self.wait(None, |s| s.wants_reload || s.wants_end)?;
            match self.wants_end {
                true => return self.drain(),
                false => self.reload()?,
            }
        }
    }

    /// Signals that come during a reload make one more.
    fn reload(&mut self) -> Result<(), Halt> {
        self.wants_reload = false;
        notify::reloading();
        if let Err(error) = self.begin_loading() {
            self.loaded = Some(Err(error));
        }
        self.wait(None, |s| s.loaded.is_some() || s.wants_end)?;
        match self.loaded.take() {
            None => {}
            Some(Ok(plan)) => {
                self.hand_out(plan)?;
                self.admin.set_backends(self.plan.backends());
                self.plan.announce();
                note!("reloaded");
                notify::ready("serving");
            }
            Some(Err(error)) => {
                let message = format!("cannot reload, so the old settings stay: {error:#}");
                note!("error: {}", one_line(&message));
                notify::ready(&message);
            }
        }
        Ok(())
    }

    /// A disk or a name server may hang, and signals must be heard meanwhile.
    fn begin_loading(&self) -> anyhow::Result<()> {
        let reloader = self.reloader.clone().context("there is no file to read")?;
        let (old, reports) = (Arc::clone(&self.plan), self.reports.clone());
        let started = thread::Builder::new().name("reload".into()).spawn(move || {
            let load = || reloader().and_then(|settings| Plan::open(settings, Some(&old)));
            // With no report, no later reload would begin.
            let plan = catch_unwind(AssertUnwindSafe(load));
            let plan = plan.unwrap_or_else(|_| Err(anyhow!("reading them panicked; report this")));
            drop(old);
            let _ = reports.send(Report::Loaded(plan));
        });
        started.map(drop).context("cannot start a thread")
    }

    fn drain(&mut self) -> Result<(), Halt> {
        let process = &self.plan.settings.process;
        let (delay, timeout) = (process.drain_delay, process.drain_timeout);
        self.admin.set_ready(false);
        notify::stopping();
        if !delay.is_zero() {
            note!(
                "stopping: accepting for {} more",
                values::show_duration(delay)
            );
            self.wait(Some(delay), |_| false)?;
        }
        if timeout.is_zero() {
            return Ok(());
        }
        self.hand_out(self.plan.closed())?;
        self.order(|| Order::Drain);
        note!(
            "stopping: draining for up to {}",
            values::show_duration(timeout)
        );
        let is_drained = |s: &Self| s.drained == s.engines.len();
        self.wait(Some(timeout), is_drained)?;
        if !is_drained(self) {
            note!("warning: the drain's time is up, so the open connections are reset");
        }
        Ok(())
    }

    /// The old plan is let go first, so that a socket closes as the last engine leaves it.
    fn hand_out(&mut self, plan: Plan) -> Result<(), Halt> {
        (self.plan, self.behind) = (Arc::new(plan), self.engines.len());
        self.order(|| Order::Apply(Arc::clone(&self.plan)));
        self.wait(None, |s| s.behind == 0)
    }

    fn order(&self, order: impl Fn() -> Order) {
        for engine in &self.engines {
            // An engine that has gone is reported as ended.
            let _ = engine.send(order());
        }
    }

    /// Takes reports until `is_done`, or for `limit` at most.
    fn wait(
        &mut self,
        limit: Option<Duration>,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<(), Halt> {
        let started = Instant::now();
        while !is_done(self) {
            let left = limit.map_or(Duration::MAX, |all| all.saturating_sub(started.elapsed()));
            match self.inbox.recv_timeout(left) {
                Ok(report) => self.take(report)?,
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn take(&mut self, report: Report) -> Result<(), Halt> {
        match report {
            Report::Signal(Request::Reload) => self.wants_reload = true,
            Report::Signal(Request::Drain) if !self.wants_end => self.wants_end = true,
            Report::Signal(Request::Drain | Request::Stop) => {
                if !std::mem::replace(&mut self.wants_end, true) {
                    self.admin.set_ready(false);
                    notify::stopping();
                }
                return Err(Halt);
            }
            Report::Started(engine) => {
                let _ = engine.send(Order::Apply(Arc::clone(&self.plan)));
                self.engines.push(engine);
            }
            Report::Applied => self.behind -= 1,
            Report::Drained => self.drained += 1,
            Report::Ended => return Err(Halt),
            // One that comes too late must not keep the old sockets open.
            Report::Loaded(_) if self.wants_end => {}
            Report::Loaded(plan) => self.loaded = Some(plan),
        }
        Ok(())
    }
}

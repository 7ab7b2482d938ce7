//! The access log. An engine only queues an entry; another thread formats and writes it.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, bail};
use enoline::{Error, Session, TlsInfo};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;

use super::connection::Ending;
use super::end::{Fault, Side};
use super::tls::TlsSummary;
use crate::cli::console::note;

/// Entries that may wait for the writer. Further ones are dropped, and counted.
const QUEUE: usize = 1 << 15;
/// The writer rests for this long between writes, so that a busy engine never has to wake it.
const PAUSE: Duration = Duration::from_millis(20);
/// How long the process's end waits for a reader that has stalled.
const LAST_WRITE: Duration = Duration::from_secs(2);
/// How long an idle writer may keep a file that it has been moved from.
const IDLE: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A line of JSON for each connection.
pub struct AccessLog {
    queue: SyncSender<Entry>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    waiting: AtomicU64,
    /// Lines dropped and not yet reported.
    dropped: AtomicU64,
    /// Where the next lines go, if that has changed.
    next: Mutex<Option<LogFile>>,
}

/// Where a log's lines go.
pub struct LogFile(Box<dyn Write + Send>);

/// What is known of a connection when it ends.
pub struct Entry {
    pub time: SystemTime,
    pub duration: Duration,
    pub peer: SocketAddr,
    pub backend: Option<Arc<str>>,
    pub retries: u8,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Of the end that is on our stack; the client's if both are.
    pub session: Option<Result<Session, Error>>,
    /// The rest of that session, if it is TLS.
    pub tls: Option<Arc<TlsInfo>>,
    /// The backend's session, if both are.
    pub backend_session: Option<Result<Session, Error>>,
    pub ending: Ending,
}

impl LogFile {
    /// Appends to the file at `path`, or writes to stdout for `-`. Only if it `may_wait` does it
    /// wait for a named pipe to get a reader: a reload that did would hold up all later ones.
    pub fn open(path: &Path, may_wait: bool) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self(Box::new(io::stdout())));
        }
        let mut options = File::options();
        options.append(true).create(true).mode(0o640);
        if !may_wait {
            options.custom_flags(OFlags::NONBLOCK.bits() as i32);
        }
        let context = || format!("cannot open the access log {path:?}");
        let file = match options.open(path) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NXIO) => {
                bail!("{}: nothing reads it; start its reader first", context())
            }
            file => file.with_context(context)?,
        };
        fcntl_setfl(&file, OFlags::APPEND).with_context(context)?;
        Ok(Self(Box::new(file)))
    }
}

impl AccessLog {
    /// Starts the thread that writes to `out`.
    pub fn start(out: LogFile) -> anyhow::Result<Self> {
        let ((queue, entries), shared) = (mpsc::sync_channel(QUEUE), Arc::<Shared>::default());
        let (builder, its) = (thread::Builder::new().name("log".into()), shared.clone());
        let started = builder.spawn(move || write(&entries, out, &its));
        started.context("cannot start the access log's thread")?;
        Ok(Self { queue, shared })
    }

    /// Sends later lines to `out`, those of connections that are open now included.
    pub fn move_to(&self, out: LogFile) {
        *self
            .shared
            .next
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = Some(out);
    }

    /// Never blocks.
    pub(super) fn record(&self, entry: Entry) {
        self.shared.waiting.fetch_add(1, SeqCst);
        if self.queue.try_send(entry).is_err() {
            self.shared.waiting.fetch_sub(1, SeqCst);
            self.shared.dropped.fetch_add(1, SeqCst);
        }
    }

    /// Waits a while for the queue to be written, and reports what was not.
    pub fn flush(&self) {
        let (shared, started) = (&self.shared, Instant::now());
        while shared.waiting.load(SeqCst) > 0 && started.elapsed() < LAST_WRITE {
            thread::sleep(Duration::from_millis(1));
        }
        report(
            shared.dropped.swap(0, SeqCst) + shared.waiting.swap(0, SeqCst),
            None,
        );
    }
}

fn write(entries: &Receiver<Entry>, mut out: LogFile, shared: &Shared) {
    let (mut text, mut warned_at) = (Vec::new(), None::<Instant>);
    loop {
        let first = match entries.recv_timeout(IDLE) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        let mut lines = 0;
        for entry in first.into_iter().chain(entries.try_iter().take(QUEUE)) {
            serde_json::to_writer(&mut text, &Line::of(&entry)).expect("a line is plain data");
            text.push(b'\n');
            lines += 1;
        }
        let next = shared.next.lock().ok().and_then(|mut next| next.take());
        out = next.unwrap_or(out);
        let error = out.0.write_all(&text).and_then(|()| out.0.flush()).err();
        text.clear();
        shared
            .dropped
            .fetch_add(error.as_ref().map_or(0, |_| lines), SeqCst);
        let may_warn = warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        if may_warn && shared.dropped.load(SeqCst) > 0 {
            warned_at = Some(Instant::now());
            report(shared.dropped.swap(0, SeqCst), error);
        }
        shared.waiting.fetch_sub(lines, SeqCst);
        thread::sleep(PAUSE);
    }
}

fn report(dropped: u64, error: Option<io::Error>) {
    let cause = error.map_or("it is not taking them fast enough".into(), |e| {
        e.to_string()
    });
    if dropped > 0 {
        note!("warning: the access log lost {dropped} lines: {cause}");
    }
}

#[derive(serde::Serialize)]
struct Line<'a> {
    time: f64,
    peer: SocketAddr,
    backend: Option<&'a str>,
    retries: u8,
    bytes_in: u64,
    bytes_out: u64,
    seconds: f64,
    session_id: Option<String>,
    cipher: Option<String>,
    resumed: Option<bool>,
    tls: Option<TlsSummary<'a>>,
    identity: Option<String>,
    no_session: Option<&'static str>,
    backend_session_id: Option<String>,
    backend_identity: Option<String>,
    close: &'static str,
    closed_by: Option<Side>,
    error: Option<String>,
}

impl<'a> Line<'a> {
    fn of(entry: &'a Entry) -> Self {
        let (session, fault) = (entry.session.and_then(Result::ok), entry.ending.fault);
        let backend_session = entry.backend_session.and_then(Result::ok);
        let identity = |session: Option<Session>| Some(session?.peer?.to_string());
        let seconds = |time: Duration| time.as_micros() as f64 / 1e6;
        Self {
            time: seconds(entry.time.duration_since(UNIX_EPOCH).unwrap_or_default()),
            peer: entry.peer,
            backend: entry.backend.as_deref(),
            retries: entry.retries,
            bytes_in: entry.bytes_in,
            bytes_out: entry.bytes_out,
            seconds: seconds(entry.duration),
            session_id: session.map(|session| session.id.to_string()),
            cipher: session.map(|session| session.cipher.to_string()),
            resumed: session.map(|session| session.resumed),
            tls: entry.tls.as_deref().map(Into::into),
            identity: identity(session),
            no_session: match entry.session {
                Some(Ok(_)) => None,
                Some(Err(Error::NotEncrypted(reason))) => Some(reason.into()),
                _ => Some("not_connected"),
            },
            backend_session_id: backend_session.map(|session| session.id.to_string()),
            backend_identity: identity(backend_session),
            close: fault.map_or("clean", Fault::name),
            closed_by: entry.ending.by,
            error: fault.map(|fault| fault.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_stalled_reader_costs_lines_and_no_waiting_and_names_stay_text() {
        let (reader, writer) = io::pipe().unwrap();
        let (log, name) = (
            AccessLog::start(LogFile(Box::new(writer))).unwrap(),
            "unix:/a\"\n\\b",
        );
        for _ in 0..4 * QUEUE {
            log.record(Entry {
                time: UNIX_EPOCH,
                duration: Duration::ZERO,
                peer: ([10, 0, 0, 1], 1).into(),
                backend: Some(name.into()),
                retries: 0,
                bytes_in: 0,
                bytes_out: 0,
                session: None,
                tls: None,
                backend_session: None,
                ending: Ending::default(),
            });
        }
        assert!(log.shared.dropped.load(SeqCst) >= QUEUE as u64);
        let line = BufReader::new(reader).lines().next().unwrap().unwrap();
        let line: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!(line["backend"], name);
    }
}

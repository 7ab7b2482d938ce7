//! The workloads of `enoline bench` on Linux's TCP, with tokio, and with or without rustls.

mod client;
mod http;
mod server;
mod tls;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncBufRead, AsyncWrite};

/// rustls allocates for each record, and its own benchmarks replace the system's allocator too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The bytes in one write of a stream, and the period of its pattern.
const BLOCK: usize = 64 << 10;
/// The bytes in a request and in its reply.
const MESSAGE: usize = 64;

/// One end of a benchmark on Linux's TCP, on one thread
#[derive(Parser)]
#[command(name = "enoline-peer", version)]
enum Command {
    /// Write a self-signed ECDSA P-256 certificate and its key into a directory
    Certify { directory: PathBuf },
    /// Serve a workload until killed
    Serve(server::Args),
    /// Load a server, and print the result as JSON
    Load(client::Args),
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Workload {
    Bulk,
    Rpc,
    Fresh,
    Resumed,
}

/// A connection, with or without TLS.
trait Stream: AsyncBufRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncBufRead + AsyncWrite + Unpin + Send> Stream for T {}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let (runtime, tasks) = (runtime.enable_all().build()?, tokio::task::LocalSet::new());
    match command {
        Command::Certify { directory } => tls::certify(&directory),
        Command::Serve(args) => runtime.block_on(server::run(args)),
        Command::Load(args) => tasks.block_on(&runtime, client::run(args)),
    }
}

/// The byte that belongs at `offset` in a stream.
fn pattern(offset: u64) -> u8 {
    (offset ^ (offset >> 8)) as u8
}

//! The server: it streams for `bulk`, and otherwise echoes or speaks HTTP.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::Context;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::{BLOCK, Stream, Workload, http, pattern, tls};

#[derive(clap::Args)]
pub struct Args {
    workload: Workload,
    /// The IPv4 address and port; the one that it gets is printed
    #[arg(long, value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Use TLS, with the certificate in this directory
    #[arg(long, value_name = "DIRECTORY")]
    tls: Option<PathBuf>,
    /// Serve HTTP with hyper
    #[arg(long, requires = "tls")]
    http: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let resume = args.workload == Workload::Resumed;
    let tls = (args.tls.map(|directory| tls::acceptor(&directory, resume))).transpose()?;
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit this, which saves a system call on each.
    socket.set_nodelay(true)?;
    let bound = socket.bind(args.listen);
    bound.with_context(|| format!("cannot listen on {}", args.listen))?;
    let listener = socket.listen(4096)?;
    println!("{}", listener.local_addr()?);
    loop {
        // The client is the one to report a connection that fails.
        match (listener.accept().await?.0, tls.clone()) {
            (tcp, Some(tls)) if args.http => tokio::spawn(serve_http(tcp, tls)),
            (tcp, tls) => tokio::spawn(serve(tcp, tls, args.workload)),
        };
    }
}

async fn serve_http(tcp: TcpStream, tls: TlsAcceptor) -> io::Result<()> {
    let stream = TokioIo::new(tls.accept(tcp).await?);
    http::serve(stream).await.map_err(io::Error::other)
}

async fn serve(tcp: TcpStream, tls: Option<TlsAcceptor>, workload: Workload) -> io::Result<()> {
    let mut stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.accept(tcp).await?),
        None => Box::new(BufReader::with_capacity(1, tcp)),
    };
    match workload {
        Workload::Bulk => source(&mut stream).await,
        _ => echo(&mut stream).await,
    }
}

async fn source(stream: &mut impl Stream) -> io::Result<()> {
    static SOURCE: LazyLock<Vec<u8>> = LazyLock::new(|| (0..BLOCK as u64).map(pattern).collect());
    loop {
        stream.write_all(&SOURCE).await?;
    }
}

async fn echo(stream: &mut impl Stream) -> io::Result<()> {
    let mut bytes = [0; 1024];
    loop {
        match stream.read(&mut bytes).await? {
            0 => return stream.shutdown().await,
            len => stream.write_all(&bytes[..len]).await?,
        }
        stream.flush().await?;
    }
}

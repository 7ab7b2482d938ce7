//! The async API, on the in-memory link.

mod auth;
mod http;
mod streams;
mod tasks;
mod tls;

use std::time::Duration;

use enoline::net::{TcpListener, TcpStream};
use enoline::testing::{self, SERVER};
use enoline::{io, time};

/// Runs a test, which fails if it hangs.
fn run(test: impl Future<Output = Result<(), Box<dyn std::error::Error>>>) {
    let outcome = testing::block_on(time::timeout(Duration::from_secs(120), test));
    outcome.expect("the test hung").unwrap();
}

/// The client's end of a new connection, and the server's.
async fn pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind(7)?;
    let client = TcpStream::connect((SERVER, 7)).await?;
    Ok((client, listener.accept().await?.0))
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

/// The kind of error that ends `stream`, or `None` for a clean end.
async fn ending(mut stream: impl io::AsyncRead + Unpin) -> Option<io::ErrorKind> {
    let outcome = io::AsyncReadExt::read_to_end(&mut stream, &mut Vec::new()).await;
    outcome.err().map(|error| error.kind())
}

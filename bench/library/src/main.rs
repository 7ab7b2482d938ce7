//! Servers on the async API, for `enoline bench --target` to load. They run until they are killed.

#[path = "../../peers/src/peer/http.rs"]
mod http;

use std::error::Error;

use enoline::io::{self, AsyncReadExt, AsyncWriteExt};
use enoline::net::{TcpListener, TcpStream};
use enoline::{Config, Engine, runtime, task};

/// hyper allocates for each request, and has the same allocator on tokio.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const USAGE: &str = "usage: enoline-library-bench echo|hyper DEVICE ADDRESS CPU";

fn main() -> Result<(), Box<dyn Error>> {
    let argument = |n| std::env::args().nth(n).ok_or(USAGE);
    let serve: fn(TcpStream) = match &*argument(1)? {
        "echo" => |stream| drop(task::spawn(echo(stream))),
        "hyper" => |stream| drop(task::spawn(http::serve(stream))),
        _ => return Err(USAGE.into()),
    };
    let mut config = Config::new(argument(2)?.parse()?, argument(3)?.parse()?);
    config.cores = vec![argument(4)?.parse()?];
    config.spin = true;
    runtime::block_on(Engine::start(&config)?, async {
        let listener = TcpListener::bind(7)?;
        loop {
            serve(listener.accept().await?.0);
        }
    })
}

async fn echo(mut stream: TcpStream) -> io::Result<()> {
    let mut bytes = [0; 1024];
    loop {
        match stream.read(&mut bytes).await? {
            0 => return Ok(()),
            len => stream.write_all(&bytes[..len]).await?,
        }
    }
}

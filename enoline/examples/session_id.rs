//! Prints a connection's session ID: `session_id virtio-user:/tmp/link.sock 10.0.0.2/24 10.0.0.1:7`.
//!
//! Both ends have the same ID unless someone sits between them. To rule that out, compare the two,
//! or have each end sign the ID together with its role.

use std::error::Error;
use std::net::SocketAddr;

use enoline::net::TcpStream;
use enoline::{Config, Encryption, Engine, Options, runtime};

fn main() -> Result<(), Box<dyn Error>> {
    let usage = "usage: session_id DEVICE ADDRESS PEER";
    let argument = |n| std::env::args().nth(n).ok_or(usage);
    let config = Config::new(argument(1)?.parse()?, argument(2)?.parse()?);
    let peer: SocketAddr = argument(3)?.parse()?;
    runtime::block_on(Engine::start(&config)?, async {
        let options = Options::new().encryption(Encryption::Require);
        let session = TcpStream::connect_with(peer, &options).await?.session()?;
        println!("{} as {} with {}", session.id, session.role, session.cipher);
        Ok(())
    })
}

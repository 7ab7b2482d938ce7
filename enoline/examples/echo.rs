//! An echo server on port 7: `echo vhost:/tmp/link.sock 10.0.0.1/24`.

use enoline::net::TcpListener;
use enoline::{Config, io, runtime, task};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let argument = |n| std::env::args().nth(n).ok_or("usage: echo DEVICE ADDRESS");
    let config = Config::new(argument(1)?.parse()?, argument(2)?.parse()?);
    Ok(runtime::run(&config, serve)?
        .into_iter()
        .collect::<io::Result<()>>()?)
}

async fn serve() -> io::Result<()> {
    let listener = TcpListener::bind(7)?;
    eprintln!("listening on port 7");
    loop {
        let (mut reader, mut writer) = listener.accept().await?.0.into_split();
        task::spawn(async move { io::copy(&mut reader, &mut writer).await });
    }
}

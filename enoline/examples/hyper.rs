//! An HTTP/1.1 server on port 80: `hyper vhost:/tmp/link.sock 10.0.0.1/24`.

use enoline::net::TcpListener;
use enoline::{Config, io, runtime, task};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let argument = |n| std::env::args().nth(n).ok_or("usage: hyper DEVICE ADDRESS");
    let config = Config::new(argument(1)?.parse()?, argument(2)?.parse()?);
    Ok(runtime::run(&config, serve)?
        .into_iter()
        .collect::<io::Result<()>>()?)
}

async fn serve() -> io::Result<()> {
    let listener = TcpListener::bind(80)?;
    eprintln!("listening on port 80");
    let mut http = http1::Builder::new();
    http.timer(enoline::hyper::Timer::new()).half_close(true);
    loop {
        let (stream, _) = listener.accept().await?;
        task::spawn(http.serve_connection(stream, service_fn(hello)));
    }
}

async fn hello(_: Request<Incoming>) -> hyper::Result<Response<String>> {
    Ok(Response::new("Hello from Enoline\n".to_owned()))
}

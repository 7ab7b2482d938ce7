//! An echo server on port 7, with the event API: `events vhost:/tmp/link.sock 10.0.0.1/24`.

use enoline::{Config, Engine, Error, Event, Options, Socket};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let argument = |n| {
        std::env::args()
            .nth(n)
            .ok_or("usage: events DEVICE ADDRESS")
    };
    let mut engine = Engine::start(&Config::new(argument(1)?.parse()?, argument(2)?.parse()?))?;
    engine.listen(7, &Options::new())?;
    eprintln!("listening on port 7");
    let mut bytes = Vec::new();
    loop {
        engine.wait();
        while let Some(event) = engine.next_event() {
            match event {
                Event::Acceptable(listener) => while engine.accept(listener).is_some() {},
                Event::Readable(socket) | Event::Writable(socket) => {
                    match echo(&mut engine, socket, &mut bytes) {
                        Ok(()) => engine.close(socket),
                        Err(Error::WouldBlock) => {}
                        Err(_) => engine.abort(socket),
                    }
                }
                _ => {}
            }
        }
    }
}

/// Echoes until the stream ends. It takes from the socket only what it could write back.
fn echo(engine: &mut Engine, socket: Socket, bytes: &mut Vec<u8>) -> Result<(), Error> {
    loop {
        match engine.peek(socket)? {
            [] => return Ok(()),
            received => received.clone_into(bytes),
        }
        let written = engine.write(socket, bytes)?;
        engine.read_with(socket, written, |_| {})?;
    }
}

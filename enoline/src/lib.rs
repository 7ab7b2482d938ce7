//! A kernel-bypass TCP endpoint that encrypts with TCP-ENO (RFC 8547) and tcpcrypt (RFC 8548).
//!
//! An [`Engine`] owns a queue of a DPDK port and all the connections on it. This is an echo server:
//!
//! ```no_run
//! use enoline::{Config, Engine, Error, Event, Options};
//!
//! let config = Config::new("vhost:/tmp/link.sock".parse()?, "10.0.0.1/24".parse()?);
//! let mut engine = Engine::start(&config)?;
//! engine.listen(7, &Options::new())?;
//! let mut bytes = Vec::new();
//! loop {
//!     engine.wait();
//!     while let Some(event) = engine.next_event() {
//!         match event {
//!             Event::Acceptable(listener) => while engine.accept(listener).is_some() {},
//!             Event::Readable(socket) | Event::Writable(socket) => loop {
//!                 let echoed = match engine.peek(socket) {
//!                     Ok([]) => break engine.close(socket),
//!                     Ok(received) => {
//!                         received.clone_into(&mut bytes);
//!                         engine.write(socket, &bytes)
//!                     }
//!                     Err(error) => Err(error),
//!                 };
//!                 match echoed.and_then(|len| engine.read_with(socket, len, |_| {})) {
//!                     Ok(_) => {}
//!                     Err(Error::WouldBlock) => break,
//!                     Err(_) => break engine.abort(socket),
//!                 }
//!             },
//!             _ => {}
//!         }
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! tcpcrypt is experimental and needs support at both ends. It stops only passive listeners until
//! the application authenticates the [session ID](Session::id).

#[doc(inline)]
pub use {
    enoline_crypto::{Cipher, aes_path},
    enoline_dataplane::dpdk::{BondMode, Device, InvalidDevice, Offloads},
    enoline_dataplane::{Config, Engine, StartError, run, run_ports},
    enoline_protocol::congestion::Algorithm as Congestion,
    enoline_protocol::eno::{
        Awareness, Fallback, Mode as Encryption, PolicyError, Role, SessionId, Tep,
    },
    enoline_protocol::ip::IpNet,
    enoline_protocol::stack::{Error, Event, Info, Limits, Listener, Options, Session, Socket},
    enoline_protocol::tcp::{EcnMode, State},
    enoline_protocol::tcpcrypt::Abort,
};

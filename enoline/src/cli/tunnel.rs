//! `enoline tunnel`: carries ordinary programs' connections out through our stack.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, ensure};
use enoline::IpNet;
use rustix::io::Errno;

use super::console::note;
use super::flags::values::{self, Parsed};
use super::flags::{ConnectionFlags, PortFlags};
use super::relay::{self, Entrance, RelayFlags, Route, Service};

/// The arguments of `enoline tunnel`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("mode").required(true).multiple(true))]
#[allow(rustdoc::broken_intra_doc_links, reason = "this is help text")]
pub struct Args {
    /// Forward this local port to the matching --to; a bare port is on loopback (repeats)
    #[arg(long, value_name = "[IP:]PORT", value_parser = place, group = "mode", requires = "to")]
    from: Vec<Place>,
    /// The peer that the matching --from leads to (repeats)
    #[arg(long, value_name = "IP:PORT", value_parser = values::peer, requires = "from")]
    to: Vec<SocketAddr>,
    /// Serve SOCKS5 here
    #[arg(long, value_name = "[IP:]PORT", value_parser = place, group = "mode")]
    socks5: Option<Place>,
    /// Take the connections that nftables redirects here [default: 8547]
    #[arg(long, value_name = "[IP:]PORT", value_parser = place, group = "mode")]
    #[arg(num_args = 0..=1, default_missing_value = "8547")]
    transparent: Option<Place>,
    #[command(flatten)]
    relay: RelayFlags,
    #[command(flatten)]
    port: PortFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

/// Where the kernel listens for us. With no address, that is the loopback of both families.
#[derive(Clone, Copy, Debug)]
struct Place {
    ip: Option<IpAddr>,
    port: u16,
}

/// Relays on every core until a signal comes.
pub fn run(args: &Args) -> anyhow::Result<()> {
    ensure!(
        args.from.len() == args.to.len(),
        "cannot pair {} --from with {} --to; give one --to for each",
        args.from.len(),
        args.to.len()
    );
    let config = args.port.config()?;
    let hosts = config.addresses.iter().map(|net| IpNet::from(net.addr()));
    let own = hosts.chain(config.sources.iter().copied()).collect();
    let forwards = args.from.iter().zip(&args.to);
    let routes = forwards
        .map(|(&place, &peer)| (place, Route::Fixed(peer), format!("tunnel to {peer}")))
        .chain(
            args.socks5
                .map(|place| (place, Route::Socks5, "SOCKS5".into())),
        )
        .chain(
            (args.transparent).map(|place| (place, Route::Original { own }, "transparent".into())),
        );

    let (log, open, mut services) = (args.relay.log()?, Arc::default(), Vec::new());
    for (place, route, title) in routes {
        services.extend(listen(place)?.into_iter().map(|listener| Service {
            title: format!("{title}, encryption {}", args.connection.encryption),
            entrance: Entrance::Kernel(listener),
            route: route.clone(),
            options: args.connection.options(relay::KEEP_ALIVE),
            header: None,
            limits: args.relay.limits(),
            open: Arc::clone(&open),
            log: log.clone(),
        }));
    }
    relay::run(&[config], services)
}

fn listen(Place { ip, port }: Place) -> anyhow::Result<Vec<TcpListener>> {
    let failed = |ip| {
        format!(
            "cannot listen on {}; choose another",
            SocketAddr::new(ip, port)
        )
    };
    let first = ip.unwrap_or(Ipv4Addr::LOCALHOST.into());
    let mut listeners = vec![relay::listen((first, port).into()).with_context(|| failed(first))?];
    if !first.is_loopback() {
        note!("warning: whoever can reach {first} can use the tunnel, in plain TCP");
    }
    if ip.is_none() {
        let second = IpAddr::from(Ipv6Addr::LOCALHOST);
        match relay::listen((second, port).into()) {
            // A host may have no IPv6.
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
            Err(error) if Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {}
            listener => listeners.push(listener.with_context(|| failed(second))?),
        }
    }
    Ok(listeners)
}

fn place(text: &str) -> Parsed<Place> {
    let bare = values::port(text.strip_prefix("localhost:").unwrap_or(text));
    let (ip, port) = match (bare, values::peer(text)) {
        (Ok(port), _) => (None, port),
        (_, Ok(address)) => (Some(address.ip()), address.port()),
        _ => {
            return Err("give a port from 1 to 65535, alone or as in 127.0.0.1:1080 or [::1]:1080");
        }
    };
    Ok(Place { ip, port })
}

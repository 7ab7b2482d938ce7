//! Linux as the peer, through af_packet and a router that loses, delays, marks and narrows.

use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use enoline_testbed::{Bed, Enoline, Family, Log, Path, Tally, stream};

const LEN: usize = 600_000;
const DELAY: Duration = Duration::from_millis(20);

#[test]
fn a_clean_path_carries_exact_bytes() -> Result<()> {
    each_way(Path::default(), "", |_, _| Ok(()))
}

#[test]
fn one_percent_loss_is_repaired() -> Result<()> {
    each_way(lossy(1), "", losses_were_repaired)
}

#[test]
fn five_percent_loss_is_repaired() -> Result<()> {
    each_way(lossy(5), "", losses_were_repaired)
}

#[test]
fn a_delayed_path_carries_exact_bytes() -> Result<()> {
    let path = Path {
        delay: DELAY,
        ..Path::default()
    };
    each_way(path, "", |_, _| Ok(()))
}

#[test]
fn bbr_repairs_loss_on_a_delayed_path() -> Result<()> {
    let path = Path {
        delay: DELAY,
        ..lossy(1)
    };
    each_way(path, "--congestion bbr", losses_were_repaired)
}

#[test]
fn icmp_reveals_a_narrow_hop() -> Result<()> {
    let path = Path {
        mtu: Some(1300),
        ..Path::default()
    };
    each_way(path, "", |bed, log| {
        assert!(log.counter("tcp.retransmissions") > 0, "{log}");
        assert!(
            log.counter("tcp.timeouts") < 3,
            "it took a black hole's timeouts: {log}"
        );
        assert_eq!(bed.router.statistic("IpFragCreates")?, 0);
        Ok(())
    })
}

#[test]
fn a_narrow_hop_that_sends_no_icmp_is_found_by_timeouts() -> Result<()> {
    let path = Path {
        mtu: Some(1300),
        black_hole: true,
        ..Path::default()
    };
    for family in Family::BOTH {
        let log = we_connect(&Bed::new(&path)?, family, "", 100)?;
        assert!(log.counter("tcp.timeouts") >= 3, "{log}");
    }
    Ok(())
}

#[test]
fn congestion_marks_are_echoed_and_obeyed() -> Result<()> {
    let path = Path {
        marks: true,
        ..Path::default()
    };
    each_way(path, "--ecn", |bed, log| {
        assert!(bed.tally(Tally::Marked)? > 0, "the router marked nothing");
        assert!(log.counter("tcp.ecn_reductions") > 0, "{log}");
        assert!(bed.peer.statistic("TcpExtTCPDeliveredCE")? > 0);
        Ok(())
    })
}

#[test]
fn pings_are_answered_whole_or_in_fragments() -> Result<()> {
    for family in Family::BOTH {
        let bed = Bed::new(&Path {
            delay: DELAY,
            ..Path::default()
        })?;
        let enoline = Enoline::echo(program(), &bed, family, "")?;
        for size in [56, 1400, 4000] {
            let address = family.ours().ip();
            let report = bed
                .peer
                .run(&format!("ping -c 1 -w 30 -s {size} {address}"))?;
            assert!(
                !report.contains("wrong data") && !report.contains("BAD"),
                "{report}"
            );
            let time = report
                .split(['=', ' '])
                .skip_while(|&word| word != "time")
                .nth(1);
            assert!(
                time.context("ping gave no time")?.parse::<f64>()? >= 20.0,
                "{report}"
            );
        }
        let log = enoline.stop()?;
        // DPDK's af_packet driver has the kernel reassemble IPv4.
        assert!(
            family == Family::V4 || log.counter("ip.reassembled") > 0,
            "{log}"
        );
    }
    Ok(())
}

/// Moves bytes in both directions, for each family and each end as the opener.
fn each_way(path: Path, flags: &str, check: fn(&Bed, &Log) -> Result<()>) -> Result<()> {
    let ways = Family::BOTH
        .into_iter()
        .flat_map(|f| [(f, true), (f, false)]);
    for (seed, (family, active)) in (1..).zip(ways) {
        let bed = Bed::new(&Path { seed, ..path })?;
        if path.marks {
            bed.peer.set("ipv4/tcp_ecn", "1")?;
        }
        println!(
            "{family:?}, opened by {}",
            if active { "Enoline" } else { "Linux" }
        );
        let log = match active {
            true => we_connect(&bed, family, flags, LEN)?,
            false => linux_connects(&bed, family, flags)?,
        };
        assert_eq!(bed.tally(Tally::Oversized)?, 0);
        assert_eq!(bed.peer.statistic("TcpInCsumErrors")?, 0);
        check(&bed, &log)?;
    }
    Ok(())
}

/// Enoline sends and ends its stream. Linux then answers with `reply` bytes.
fn we_connect(bed: &Bed, family: Family, flags: &str, reply: usize) -> Result<Log> {
    let listener = stream::listen(&bed.peer, family.peer())?;
    let (enoline, stdin, stdout) = Enoline::connect(program(), bed, family, flags)?;
    thread::spawn(|| stream::send(stdin, LEN));
    let download = thread::spawn(move || stream::expect(stdout, reply));
    let serve = || -> Result<()> {
        let (socket, _) = listener.accept()?;
        stream::expect(&socket, LEN)?;
        Ok(stream::send(&socket, reply)?)
    };
    if let Err(error) = serve() {
        return Err(error.context(enoline.stop()?));
    }
    let log = enoline.finish()?;
    download.join().expect("the reader panicked")?;
    Ok(log)
}

/// Linux sends to the echo service while it reads the echo.
fn linux_connects(bed: &Bed, family: Family, flags: &str) -> Result<Log> {
    let enoline = Enoline::echo(program(), bed, family, flags)?;
    let socket = stream::connect(&bed.peer, family.ours(), "cubic")?;
    let writer = socket.try_clone()?;
    thread::spawn(move || {
        stream::send(&writer, LEN).and_then(|()| writer.shutdown(Shutdown::Write))
    });
    let echoed = stream::expect(&socket, LEN);
    let log = enoline.stop()?;
    echoed.with_context(|| log.to_string())?;
    Ok(log)
}

fn losses_were_repaired(bed: &Bed, _: &Log) -> Result<()> {
    assert!(bed.tally(Tally::LostOutward)? > 0);
    assert!(bed.tally(Tally::LostInward)? > 0);
    Ok(())
}

fn lossy(loss: usize) -> Path {
    Path {
        loss,
        ..Path::default()
    }
}

fn program() -> &'static std::path::Path {
    env!("CARGO_BIN_EXE_enoline").as_ref()
}

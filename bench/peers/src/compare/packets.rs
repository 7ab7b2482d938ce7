//! Sends 64-byte packets flat out over a virtio link, from `enoline pktgen` or from testpmd.
//!
//! The receiver is the same for both, and its count is the result.

use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::bed::{Process, tethered};
use crate::suite::{Program, Run};

const PATIENCE: Duration = Duration::from_secs(30);
/// The rings that Enoline's own virtio-user end asks for.
const RINGS: &str = "queue_size=1024,packed_vq=1,in_order=1,mrg_rxbuf=0";

/// The receiver's report on `seconds` of the sender that `run` names.
pub fn measure(run: &Run, enoline: &Path, cpus: [usize; 2], seconds: &str) -> Result<Vec<u8>> {
    let directory = tempfile::tempdir()?;
    let (link, report) = (
        directory.path().join("link"),
        directory.path().join("report"),
    );
    let pktgen = |vhost: bool, cpu: usize, words: &str| {
        let (mut command, end) = (
            tethered(enoline),
            if vhost { "vhost" } else { "virtio-user" },
        );
        command
            .arg("pktgen")
            .args(words.split(' '))
            .args(["--cores", &cpu.to_string()]);
        command.arg(format!("--device={end}:{}", link.display()));
        command
    };
    let from_vhost = run.has("vhost");
    let mut receiver = pktgen(
        !from_vhost,
        cpus[1],
        "--receive --address 198.18.0.1/24 --json",
    );
    receiver
        .args(["--seconds", seconds])
        .stdout(std::fs::File::create(&report)?);
    let mut sender = match run.program {
        Program::Testpmd => testpmd(&link, from_vhost, cpus[0]),
        _ => pktgen(
            from_vhost,
            cpus[0],
            "--target 198.18.0.1:9 --mac 02:00:00:00:00:00 --address 198.18.0.2/24 --seconds 4000",
        ),
    };
    sender
        .stdout(Stdio::null())
        .env("RUNTIME_DIRECTORY", directory.path());

    let log = directory.path().join("log");
    let start = |command: &mut Command| {
        Process::spawn(
            command.stderr(
                std::fs::File::options()
                    .create(true)
                    .append(true)
                    .open(&log)?,
            ),
        )
    };
    let failure = |what: &str| {
        format!(
            "{what}: {}",
            std::fs::read_to_string(&log).unwrap_or_default()
        )
    };
    let mut ends = [&mut receiver, &mut sender];
    ends.rotate_left(from_vhost.into());
    let vhost = start(ends[0])?;
    ensure!(
        waits(PATIENCE, || link.exists()),
        failure("the vhost end did not start")
    );
    let mut ends = [vhost, start(ends[1])?];
    let receiver = &mut ends[usize::from(from_vhost)].0;
    let limit = PATIENCE + Duration::from_secs_f64(seconds.parse()?);
    let ended = waits(limit, || !matches!(receiver.try_wait(), Ok(None)));
    ensure!(
        ended && receiver.wait()?.success(),
        failure("nothing was received")
    );
    Ok(std::fs::read(&report)?)
}

/// Its sizes leave out the four bytes of the frame check sequence. Its main thread only waits, for
/// a line on a stdin that stays open.
fn testpmd(link: &Path, vhost: bool, cpu: usize) -> Command {
    let device = match vhost {
        true => format!("--vdev=net_vhost0,iface={}", link.display()),
        false => format!("--vdev=net_virtio_user0,path={},{RINGS}", link.display()),
    };
    let mut command = tethered("dpdk-testpmd");
    command
        .args([device, format!("--lcores=0@{cpu},1@{cpu}")])
        .stdin(Stdio::piped());
    command.args("--no-pci --no-huge -m256 --no-shconf --no-telemetry --".split(' '));
    command.args("--forward-mode=txonly --txpkts=60 --txd=1024 --rxd=1024 --total-num-mbufs=8192 --no-mlockall".split(' '));
    command
}

fn waits(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while start.elapsed() < limit {
        if condition() {
            return true;
        }
        thread::sleep(Duration::from_millis(100));
    }
    false
}

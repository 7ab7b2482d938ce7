//! `--key-log` and `enoline decode`, on real traffic.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::{TempDir, tempdir};

use crate::support::link::Link;
use crate::support::network::{Capture, Path};
use crate::support::process::{Outcome, Process, command, enoline, run};
use crate::support::{noise, wait_until};

const SERVER: &str = "serve echo --listen 7 --device af_packet:eth0 --address 10.0.0.1/24";
const CLIENT: &str = "--device af_packet:eth0 --address 10.0.0.2/24";
const WARNING: &str = "WARNING: SESSION KEYS ARE BEING WRITTEN";

struct KeyLog {
    path: PathBuf,
    _directory: TempDir,
}

impl KeyLog {
    fn new() -> Self {
        let _directory = tempdir().unwrap();
        let path = _directory.path().join("keys");
        Self { path, _directory }
    }

    fn given_to(&self, mut command: Command) -> Command {
        command.arg("--key-log").arg(&self.path);
        command
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.path).unwrap()
    }

    fn decode(&self, capture: &[u8], flags: &str) -> Outcome {
        run(
            &mut self.given_to(enoline(&format!("decode - {flags}"))),
            capture,
        )
    }

    /// Waits until this many connections have closed, and gives their totals.
    fn totals(&self, capture: &Capture, closed: usize) -> String {
        let totals = || self.decode(&capture.bytes(), "--summary").text().to_owned();
        wait_until("the capture has the FINs", || {
            totals().matches("closed; ").count() == closed && !totals().contains("half")
        });
        totals()
    }

    #[track_caller]
    fn assert_echoed(&self, capture: &Capture, connection: usize, message: &[u8]) {
        for end in ["client", "server"] {
            let flags = format!("--connection {connection} --extract {end}");
            assert!(self.decode(&capture.bytes(), &flags).success().stdout == message);
        }
    }
}

#[test]
fn either_ends_key_log_opens_tcpdumps_capture_across_rekeys() {
    let (path, logs) = (Path::bridged(), [KeyLog::new(), KeyLog::new()]);
    // The second is Linux cooked, and has each packet twice.
    let captures = ["to-client", "any"].map(|interface| path.middle.capture(interface));
    let server = Process::serve(&mut logs[0].given_to(path.server.enoline(SERVER)));
    let connect = format!("connect 10.0.0.1:7 {CLIENT} --rekey-bytes 4KiB");
    let message = noise(1, 30_000);
    let client = run(
        &mut logs[1].given_to(path.client.enoline(&connect)),
        &message,
    )
    .success();
    for capture in &captures {
        let totals = logs[1].totals(capture, 1);
        assert!(totals.contains(client.session_id()), "{totals}");
        assert_eq!(totals.matches("rekeys").count(), 2, "{totals}");
        logs[1].assert_echoed(capture, 1, &message);
    }
    let (server, line) = (server.stop(Signal::TERM), logs[1].text());
    assert_eq!(logs[0].text(), line);
    let key = line.split_whitespace().last().unwrap();
    for stderr in [&server.stderr, &client.stderr] {
        assert!(
            stderr.contains(WARNING) && !stderr.contains(key),
            "{stderr}"
        );
    }
}

#[test]
fn a_tunnels_resumed_sessions_are_logged() {
    let (path, log) = (Path::bridged(), KeyLog::new());
    let capture = path.middle.capture("to-client");
    let _server = Process::serve(&mut path.server.enoline(SERVER));
    path.client.run("ip link set lo up");
    let tunnel = format!("tunnel --from 7000 --to 10.0.0.1:7 {CLIENT}");
    let _tunnel = Process::serve(&mut log.given_to(path.client.enoline(&tunnel)));
    for seed in 1..=2 {
        let mut stream = path
            .client
            .enter(|| TcpStream::connect("127.0.0.1:7000").unwrap());
        stream.write_all(&noise(seed, 3000)).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(stream.read_to_end(&mut Vec::new()).unwrap(), 3000);
    }
    wait_until("both keys are written", || log.text().lines().count() == 2);
    assert!(log.totals(&capture, 2).contains("X25519, resumed"));
    log.assert_echoed(&capture, 2, &noise(2, 3000));
}

#[test]
fn wireshark_opens_the_tls_tep_with_a_log_that_has_tcpcrypt_too() {
    let (path, log) = (Path::bridged(), KeyLog::new());
    let capture = path.middle.capture("to-client");
    let _server = Process::serve(&mut path.server.enoline(&format!("{SERVER} --tep x25519,tls")));
    for tep in ["x25519", "tls"] {
        let connect = path
            .client
            .enoline(&format!("connect 10.0.0.1:7 {CLIENT} --tep {tep}"));
        run(
            &mut log.given_to(connect),
            format!("sent over {tep}").as_bytes(),
        )
        .success();
    }
    assert!(
        log.totals(&capture, 2)
            .contains("TLS, which is not decoded here")
    );
    log.assert_echoed(&capture, 1, b"sent over x25519");
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../packaging/wireshark/enoline.lua"
    );
    let mut tshark = command("tshark");
    tshark.args(["-qnr", "-", "-z", "follow,tls,ascii,1"]);
    tshark.arg(format!("-Xlua_script:{script}"));
    tshark.arg(format!("-otls.keylog_file:{}", log.path.display()));
    let followed = run(&mut tshark, &capture.bytes()).success();
    assert_eq!(followed.text().matches("sent over tls").count(), 2);
}

#[test]
fn a_reload_turns_the_log_on_and_off_and_a_check_writes_nothing() {
    let link = Link::new();
    let [file, keys] = ["enoline.toml", "keys"].map(|name| link.directory.path().join(name));
    let configure = |extra: &str| {
        let device = format!("vhost:{}", link.socket().display());
        let port = format!("[[port]]\ndevice = {device:?}\naddress = '10.0.0.1/24'");
        let text = format!("{port}\n[[service]]\nkind = 'echo'\nlisten = 7\n{extra}\n");
        fs::write(&file, text).unwrap();
    };
    configure("key-log = 'keys'");
    run(enoline("config check").arg(&file), b"").success();
    configure("");
    let server = Process::serve(enoline("run --config").arg(&file));
    let session = || {
        let outcome = run(&mut link.connect("10.0.0.1:7"), b"hi").success();
        outcome.session_id().to_owned()
    };
    let reload = |extra: &str, count: usize| {
        configure(extra);
        server.signal(Signal::HUP);
        wait_until("it has reloaded", || {
            server.stderr().matches("reloaded").count() == count
        });
    };
    session();
    assert!(!keys.exists() && !server.stderr().contains(WARNING));
    reload("key-log = 'keys'", 1);
    let logged = session();
    reload("", 2);
    session();
    assert!(server.stop(Signal::TERM).stderr.contains(WARNING));
    let text = fs::read_to_string(&keys).unwrap();
    assert!(
        text.lines().count() == 1 && text.contains(&logged),
        "{text}"
    );
}

#[test]
fn the_demo_logs_its_session_and_stops_at_a_log_that_is_not_private() {
    let log = KeyLog::new();
    let demo = || run(&mut log.given_to(enoline("demo --size 1KiB")), b"");
    let shown = demo().success();
    assert!(shown.text().contains(log.text().split(' ').nth(4).unwrap()));
    fs::remove_file(&log.path).unwrap();
    std::os::unix::fs::symlink("elsewhere", &log.path).unwrap();
    demo().failure("symbolic link");
}

#[test]
fn a_files_name_reaches_the_terminal_as_text() {
    let directory = tempdir().unwrap();
    let file = directory.path().join("a\x1b[2J");
    // A pcap header, and the first word of a record.
    let words = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 1, 0];
    fs::write(&file, words.map(u32::to_be_bytes).concat()).unwrap();
    let stderr = run(enoline("decode").arg(&file), b"").success().stderr;
    assert!(stderr.contains(r"a\u{1b}[2J is cut off"), "{stderr}");
}

#[test]
fn a_wrong_file_is_one_line_of_error() {
    run(&mut enoline("decode /nonexistent"), b"").failure("cannot read /nonexistent");
    run(&mut enoline("decode /"), b"").failure("directory");
    run(&mut enoline("decode -"), b"some text that is no capture").failure("not a pcap");
    KeyLog::new()
        .decode(b"", "")
        .failure("cannot read the key log");
}

//! `enoline connections`.

use std::collections::BTreeSet;
use std::io::Read;

use enoline::auth::Psk;
use enoline::{Encryption, Options, Tep};

use crate::bed::{Bed, json_lines};
use crate::support::noise;
use crate::support::process::Process;

#[test]
fn connections_show_their_sessions_and_can_be_filtered() {
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut client = bed.client();
    let sockets = [Encryption::Require, Encryption::Off].map(|mode| client.open(mode));
    let id = client.0.session(sockets[0]).unwrap().id.to_string();
    let [encrypted, plain] = sockets.map(|socket| client.0.info(socket).unwrap().local);

    let all = json_lines(&bed.run("connections --json").success());
    assert_eq!(all[0]["session_id"], id);
    assert_eq!(all[0]["state"], "established");
    assert_eq!(all[1]["reason"], "not_offered");
    let table = bed.run("connections").success();
    let session = format!("X25519 AES-128-GCM role:B fresh session:{id}");
    assert!(table.text().contains(&session), "{}", table.text());

    for (words, expected) in [
        ("--encrypted", &[encrypted][..]),
        ("--plain", &[plain]),
        (
            &format!("--session {}", id[..12].to_uppercase()),
            &[encrypted],
        ),
        (&format!("dst port {}", plain.port()), &[plain]),
        ("src port 7 and net 10.0.0.0/24", &[encrypted, plain]),
        ("dst 10.0.0.1", &[]),
        ("--state ESTAB,close-wait", &[encrypted, plain]),
        ("--state fin-wait-1", &[]),
    ] {
        let rows = json_lines(&bed.run(&format!("connections --json {words}")).success());
        let peers = rows.iter().map(|row| row["peer"].as_str().unwrap());
        let peers: Vec<std::net::SocketAddr> = peers.map(|peer| peer.parse().unwrap()).collect();
        assert_eq!(peers, expected, "{words}");
    }
    bed.run("connections prot 7").failure("\"prot\" is unknown");
    bed.run("connections not inbound").failure("no direction");
}

#[test]
fn connections_name_the_peers_identity_and_what_tls_settled() {
    let bed = Bed::new();
    let key = bed.file("key").display().to_string();
    bed.run(&format!("keygen --psk {key}")).success();
    let _server = bed.serve(&format!("--psk {key} --tep tls"));
    let psk = Psk::parse(&std::fs::read(key).unwrap()).unwrap();
    let options = Options::new().psk(psk).teps([Tep::Tls]);
    let mut client = bed.client();
    client.open_with(&options.tls_server_name("a.test"));

    let rows = json_lines(&bed.run("connections --json").success());
    assert_eq!(rows[0]["peer_identity"], "psk");
    assert_eq!(rows[0]["tls"]["server_name"], "a.test");
    let line = bed.run("connections --oneline").success();
    for part in [" TLSv1.3 AES-128-GCM role:B ", " peer:psk sni:a.test "] {
        assert!(line.text().contains(part), "{}", line.text());
    }
}

#[test]
fn a_reader_that_stalls_holds_up_nothing_and_then_gets_each_connection_once() {
    // Far more than the pipe and the sockets hold.
    const COUNT: usize = 5000;
    let bed = Bed::new();
    let _server = bed.serve("");
    let mut client = bed.client();
    let sockets = client.open_many(COUNT, &Options::new().encryption(Encryption::Off));

    let mut lister = Process::spawn(&mut bed.command("connections --json"));
    let (mut pipe, mut listed) = (lister.stdout(), vec![0]);
    pipe.read_exact(&mut listed).unwrap();
    client.echo(sockets[0], &noise(1, 100_000));
    bed.status_with("/connections/current", COUNT);

    pipe.read_to_end(&mut listed).unwrap();
    let mut outcome = lister.finish().success();
    outcome.stdout = listed;
    let rows = json_lines(&outcome);
    let peers: BTreeSet<_> = rows.iter().map(|row| row["peer"].as_str()).collect();
    assert_eq!((rows.len(), peers.len()), (COUNT, COUNT));
}

//! Certificates under TEP 0x20.

use enoline_protocol::eno::PolicyError;

use super::*;

fn refusal(listening: &Options, dialling: &Options) -> (Error, Lab) {
    let mut lab = Lab::new(listening);
    let client = lab.dial(CLIENT, dialling);
    let error = lab.outcome(client).unwrap_err();
    lab.settle();
    assert_eq!(lab.accept(), None);
    (error, lab)
}

#[test]
fn roots_vouch_for_the_name_or_else_the_address() {
    let ca = Authority::new("ca.test");
    let shelf = ["10.0.0.2", "a.test", "*.b.test"].map(|name| ca.issue(name));
    let mut lab = Lab::new(&shelf.into_iter().fold(tls(), Options::tls_certificate));
    let checking = Options::new().tls_roots(ca.roots());
    for name in [None, Some("a.test"), Some("www.b.test")] {
        let options = name
            .into_iter()
            .fold(checking.clone(), Options::tls_server_name);
        let ends = lab.open(&options);
        lab.check_encrypted(ends);
        let [ours, theirs] = ends.map(|(host, socket)| lab.stack(host).tls(socket).unwrap());
        assert!(ours.peer_verified && !theirs.peer_verified);
        assert_eq!(theirs.server_name.as_deref(), name);
    }
}

#[test]
fn a_certificate_that_fails_its_check_is_named_at_both_ends() {
    let ca = Authority::new("ca.test");
    let mut expired = CertificateParams::new(["a.test".to_owned()]).unwrap();
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let stranger = Authority::new("other.test").issue("a.test");
    let cases = [
        (None, Abort::TlsUntrusted),
        (Some(stranger), Abort::TlsUntrusted),
        (Some(ca.issue("b.test")), Abort::TlsWrongName),
        (Some(ca.issue_with(expired)), Abort::TlsExpired),
    ];
    for (certificate, abort) in cases {
        let listening = certificate
            .into_iter()
            .fold(tls(), Options::tls_certificate);
        let dialling = tls().tls_roots(ca.roots()).tls_server_name("a.test");
        let (error, mut lab) = refusal(&listening, &dialling);
        assert_eq!(error, abort.into());
        assert_eq!(aborts(&mut lab, Abort::TlsCertificateRefused), 1);
    }
}

#[test]
fn a_self_signed_authority_vouches_for_itself_within_its_name_and_dates() {
    let ca = Authority::new("a.test");
    let key = ca.0.key().serialize_pem();
    let own = Certificate::from_pem(ca.0.pem().as_bytes(), key.as_bytes()).unwrap();
    let listening = tls().tls_certificate(own);
    let dialling = |roots, name| tls().tls_roots(roots).tls_server_name(name);
    Lab::new(&listening).encrypted(&dialling(ca.roots(), "a.test"));
    let misnamed = refusal(&listening, &dialling(ca.roots(), "b.test")).0;
    assert_eq!(misnamed, Abort::TlsWrongName.into());
    let namesake = dialling(Authority::new("a.test").roots(), "a.test");
    assert_eq!(refusal(&listening, &namesake).0, Abort::TlsUntrusted.into());

    let mut params = CertificateParams::new(["a.test".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let old = params.self_signed(ca.0.key()).unwrap().pem();
    let own = Certificate::from_pem(old.as_bytes(), key.as_bytes()).unwrap();
    let pinned = dialling(Roots::from_pem(old.as_bytes()).unwrap(), "a.test");
    let expired = refusal(&tls().tls_certificate(own), &pinned).0;
    assert_eq!(expired, Abort::TlsExpired.into());
}

#[test]
fn a_listener_with_roots_needs_a_certificate_of_its_clients() {
    let ca = Authority::new("ca.test");
    let listening = Options::new().tls_roots(ca.roots());
    Lab::new(&listening).encrypted(&tls().tls_certificate(ca.issue("client.test")));
    let stranger = Authority::new("other.test").issue("client.test");
    for dialling in [tls(), tls().tls_certificate(stranger)] {
        let (error, mut lab) = refusal(&listening, &dialling);
        assert_eq!(error, Abort::TlsCertificateRefused.into());
        assert_eq!(aborts(&mut lab, Abort::TlsUntrusted), 1);
    }
    assert_eq!(refusal(&listening, &Options::new()).0, Error::Refused);
}

#[test]
fn roots_leave_no_way_round_their_check() {
    let checking = Options::new().tls_roots(Authority::new("ca.test").roots());
    for listening in [Options::new(), mode(Mode::Off)] {
        let mut lab = Lab::new(&listening);
        let client = lab.dial(CLIENT, &checking);
        let plain = Error::NotEncrypted(Fallback::NotAnswered);
        assert_eq!(lab.session(client), Err(plain));
    }
    let off = checking.encryption(Mode::Off).check();
    assert_eq!(
        off,
        Err(Error::BadOptions(PolicyError::RootsWithoutEncryption))
    );
}

#[test]
fn names_that_tls_cannot_carry_are_refused_at_once() {
    let error = |options: Options| options.check().unwrap_err();
    let bad_name = error(tls().tls_server_name("a b"));
    assert_eq!(bad_name, Error::BadOptions(PolicyError::BadServerName));
    let empty = error(tls().tls_alpn([""]));
    assert_eq!(empty, Error::BadOptions(PolicyError::BadAlpn));
}

#[test]
fn roots_given_for_a_prefix_are_required_of_its_peers() {
    let ca = Authority::new("ca.test");
    let here = CLIENT.address(Family::V4, 0).ip().into();
    let listening = tls().encryption_for(here, &tls().tls_roots(ca.roots()));
    let refused = refusal(&listening, &tls()).0;
    assert_eq!(refused, Abort::TlsCertificateRefused.into());
    let mut lab = Lab::new(&listening);
    lab.encrypted(&tls().tls_certificate(ca.issue("client.test")));
    lab.dial(THIRD, &tls());
    lab.settle();
    assert!(lab.accept().is_some());
}

#[test]
fn an_opener_checks_the_name_even_as_host_b() {
    let ca = Authority::new("ca.test");
    let at = |host: HostId| tls().local_address(host.address(Family::V4, 5000));
    let checking = at(CLIENT).tls_roots(ca.roots()).tls_server_name("a.test");
    for (name, error) in [
        ("a.test", None),
        ("b.test", Some(Abort::TlsWrongName.into())),
    ] {
        let mut lab = Lab::new(&tls());
        let b = lab.dial_to(CLIENT, (SERVER, 5000), &checking.clone().passive_role(true));
        lab.dial_to(
            SERVER,
            (CLIENT, 5000),
            &at(SERVER).tls_certificate(ca.issue(name)),
        );
        assert_eq!(lab.session(b).err(), error);
    }
}

#[test]
fn a_client_is_accepted_after_a_reload_only_if_its_roots_remain() {
    let [ca, other] = ["ca.test", "other.test"].map(Authority::new);
    let both = Roots::from_pem((other.0.pem() + &ca.0.pem()).as_bytes()).unwrap();
    let checking = |roots| tls().tls_roots(roots);
    for (before, after, accepted) in [
        (tls(), other.roots(), false),
        (checking(ca.roots()), other.roots(), false),
        (checking(ca.roots()), ca.roots(), true),
        (checking(ca.roots()), both, true),
    ] {
        let mut lab = Lab::new(&before);
        lab.dial(CLIENT, &tls().tls_certificate(ca.issue("client.test")));
        lab.settle();
        let listener = lab.listener;
        lab.stack(SERVER)
            .set_options(listener, &checking(after))
            .unwrap();
        assert_eq!(lab.accept().is_some(), accepted);
    }
}

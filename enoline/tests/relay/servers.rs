//! Unmodified nginx, HAProxy and Redis behind the proxy.

use crate::bed::{Bed, CURL, server_command, start_server};
use crate::support::process::{Process, run};
use crate::support::{contains, http_body, wait_until};

const NGINX: &str = r#"
    daemon off; master_process off; user root; pid nginx.pid; error_log stderr;
    events {}
    http {
        access_log off;
        client_body_temp_path temp; fastcgi_temp_path temp; proxy_temp_path temp;
        scgi_temp_path temp; uwsgi_temp_path temp;
        server {
            listen 127.0.0.1:8080 proxy_protocol;
            listen 127.0.0.1:8081;
            root .;
            location = /who {
                return 200 "$proxy_protocol_addr:$proxy_protocol_port $proxy_protocol_server_addr";
            }
        }
    }"#;

/// HAProxy 2.6 checks TLVs that it does not know, but has no way to show them.
const HAPROXY: &str = r#"
frontend who
    mode http
    timeout client 100s
    bind 127.0.0.1:8080 accept-proxy
    http-request return status 200 content-type text/plain lf-string "%[src]:%[src_port] %[dst]"
"#;

fn nginx(bed: &Bed) -> Process {
    let words = format!(
        "nginx -e stderr -p {} -c {}",
        bed.file(""),
        bed.write("nginx.conf", NGINX)
    );
    start_server(&bed.path.server, &words, 8081)
}

fn assert_it_learns_the_clients_address(bed: &Bed) {
    let mut port = 5000;
    for version in ["v1", "v2"] {
        let _proxy = bed.proxy(&format!("--to 127.0.0.1:8080 --proxy-protocol {version}"));
        for (own, server, host) in [
            ("10.0.0.3", "10.0.0.1", "10.0.0.1"),
            ("fd00::3", "fd00::1", "[fd00::1]"),
        ] {
            port += 1;
            let expected = format!("{own}:{port} {server}");
            let curl = format!("{CURL} --noproxy * --local-port {port} http://{host}/who");
            assert_eq!(bed.path.middle.run(&curl).text(), expected);
        }
        let _tunnel = bed.tunnel("--encryption require");
        let who = bed
            .path
            .client
            .run(&format!("{CURL} --noproxy * http://127.0.0.1:8000/who"));
        assert!(who.text().starts_with("10.0.0.2:"), "{}", who.text());
    }
}

#[test]
fn nginx_reads_both_versions_of_the_proxy_header() {
    let bed = Bed::new();
    let _nginx = nginx(&bed);
    assert_it_learns_the_clients_address(&bed);
}

#[test]
fn haproxy_reads_both_versions_of_the_proxy_header() {
    let bed = Bed::new();
    let words = format!(
        "haproxy -db -n 100 -f {}",
        bed.write("haproxy.cfg", HAPROXY)
    );
    let _haproxy = start_server(&bed.path.server, &words, 8080);
    assert_it_learns_the_clients_address(&bed);
}

#[test]
fn curl_reaches_nginx_with_no_plaintext_through_the_tunnel_and_in_plain_without_it() {
    let (bed, page) = (Bed::new(), http_body(1_000_000));
    bed.write("page", &page);
    let _programs = (
        nginx(&bed),
        bed.proxy("--to 127.0.0.1:8081"),
        bed.tunnel(""),
    );
    let capture = bed.path.middle.capture("to-server");
    let curl = format!("{CURL} --noproxy *");
    assert!(
        bed.path
            .client
            .run(&format!("{curl} http://127.0.0.1:8000/page"))
            .stdout
            == page
    );
    let (near, far) = (&bed.log("tunnel", 1)[0], &bed.log("proxy", 1)[0]);
    assert_eq!(far["session_id"].as_str().unwrap().len(), 66);
    for field in ["session_id", "cipher", "bytes_in", "bytes_out", "close"] {
        assert_eq!(near[field], far[field]);
    }
    assert_eq!(
        [&far["backend"], &far["close"]],
        ["127.0.0.1:8081", "clean"]
    );
    wait_until("the capture has data", || capture.bytes().len() > 20_000);
    let sealed = capture.bytes();
    assert!(
        !["GET /", "nginx", "abcdefghij"]
            .iter()
            .any(|text| contains(&sealed, text))
    );

    let capture = bed.path.middle.capture("to-server");
    assert!(
        bed.path
            .middle
            .run(&format!("{curl} http://10.0.0.1/page"))
            .stdout
            == page
    );
    wait_until("plaintext shows", || {
        contains(&capture.bytes(), "GET /page")
    });
    let line = &bed.log("proxy", 2)[1];
    assert!(line["session_id"].is_null() && line["no_session"] == "not_offered");
}

#[test]
fn redis_benchmark_reaches_redis_with_no_plaintext() {
    let bed = Bed::new();
    let redis = bed.write(
        "redis.conf",
        "bind 127.0.0.1\nsave \"\"\nlogfile /dev/null\n",
    );
    let _redis = start_server(&bed.path.server, &format!("redis-server {redis}"), 6379);
    let _programs = (bed.proxy("--to 127.0.0.1:6379"), bed.tunnel(""));
    let capture = bed.path.middle.capture("to-server");
    let client = |words| run(&mut server_command(&bed.path.client, words), b"").success();
    client("redis-benchmark -p 8000 -q -c 50 -n 3000 -t set,get,incr");
    let counted = client("redis-cli -p 8000 get counter:__rand_int__");
    assert_eq!(counted.text().trim(), "3000");
    let sealed = capture.bytes();
    assert!(
        sealed.len() > 20_000 && !contains(&sealed, "rand_int") && !contains(&sealed, "+OK\r\n")
    );
}

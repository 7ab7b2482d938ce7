//! Unmodified hyper and axum.

use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::routing::{get, post};
use enoline::hyper::{Executor, Timer};
use enoline::io::{AsyncReadExt, AsyncWriteExt, ErrorKind};
use enoline::task::spawn;
use enoline::time::sleep;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response, client, server};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;

use crate::{ending, pair, pattern, run};

/// axum wants its handlers' futures to be `Send`, which ours are.
fn router() -> TowerToHyperService<Router> {
    let greet = async |Path(name): Path<String>| {
        spawn(sleep(Duration::from_millis(1))).await.unwrap();
        format!("Hello, {name}")
    };
    let router = Router::new()
        .route("/hello/{name}", get(greet))
        .route("/echo", post(async |body: Bytes| body))
        .route(
            "/panic",
            get(async || -> &'static str { panic!("on purpose") }),
        );
    TowerToHyperService::new(router)
}

fn request(path: &str, body: Vec<u8>) -> Request<Full<Bytes>> {
    let method = if body.is_empty() { "GET" } else { "POST" };
    let request = Request::builder().method(method);
    let request = request.uri(format!("http://server.test{path}"));
    request.body(body.into()).unwrap()
}

async fn body(response: Response<Incoming>) -> Bytes {
    assert_eq!(response.status(), 200);
    response.into_body().collect().await.unwrap().to_bytes()
}

#[test]
fn a_router_serves_http1_on_a_kept_connection() {
    run(async {
        let (near, far) = pair().await?;
        let mut http = server::conn::http1::Builder::new();
        let serving = spawn(http.timer(Timer::new()).serve_connection(far, router()));
        let (mut sender, connection) = client::conn::http1::handshake(near).await?;
        spawn(connection);
        let response = sender.send_request(request("/hello/you", vec![])).await?;
        assert_eq!(body(response).await, "Hello, you");
        sender.ready().await?;
        let response = sender.send_request(request("/echo", pattern(1 << 20)));
        assert!(body(response.await?).await == pattern(1 << 20));
        drop(sender);
        Ok(serving.await??)
    });
}

#[test]
fn a_router_serves_concurrent_http2_streams_and_a_panic_fails_only_its_own() {
    run(async {
        let (near, far) = pair().await?;
        let mut http = server::conn::http2::Builder::new(Executor::new());
        (http.timer(Timer::new())).keep_alive_interval(Duration::from_millis(2));
        spawn(http.serve_connection(far, router()));
        let (mut sender, connection) =
            client::conn::http2::handshake(Executor::new(), near).await?;
        spawn(connection);
        assert!(
            sender
                .send_request(request("/panic", vec![]))
                .await
                .is_err()
        );
        let sizes = (1..=20).map(|n| n * 10_000);
        let replies = sizes.map(|size| {
            let response = sender.send_request(request("/echo", pattern(size)));
            spawn(async move { body(response.await.unwrap()).await == pattern(size) })
        });
        for reply in replies.collect::<Vec<_>>() {
            assert!(reply.await?);
        }
        Ok(())
    });
}

#[test]
fn a_panic_in_an_http1_handler_resets_the_connection() {
    run(async {
        let (mut near, far) = pair().await?;
        spawn(server::conn::http1::Builder::new().serve_connection(far, router()));
        near.write_all(b"GET /panic HTTP/1.1\r\n\r\n").await?;
        assert_eq!(ending(near).await, Some(ErrorKind::ConnectionReset));
        Ok(())
    });
}

#[test]
fn the_timer_ends_a_request_whose_head_never_comes() {
    run(async {
        let (mut near, far) = pair().await?;
        near.write_all(b"GET /hel").await?;
        let mut http = server::conn::http1::Builder::new();
        (http.timer(Timer::new())).header_read_timeout(Duration::from_millis(10));
        assert!(
            http.serve_connection(far, router())
                .await
                .unwrap_err()
                .is_timeout()
        );
        Ok(())
    });
}

#[test]
fn an_upgrade_hands_the_stream_to_the_handler() {
    run(async {
        let (near, far) = pair().await?;
        let switch = service_fn(async |request: Request<Incoming>| {
            spawn(async {
                let mut stream = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                let number = stream.read_u8().await?;
                stream.write_u8(number + 1).await
            });
            let response = Response::builder().status(101).header("upgrade", "count");
            response.body(String::new())
        });
        let http = server::conn::http1::Builder::new();
        spawn(http.serve_connection(far, switch).with_upgrades());
        let (mut sender, connection) = client::conn::http1::handshake(near).await?;
        spawn(connection.with_upgrades());
        let request = Request::get("/").header("upgrade", "count");
        let response = sender.send_request(request.body(String::new())?).await?;
        let mut stream = TokioIo::new(hyper::upgrade::on(response).await?);
        stream.write_u8(6).await?;
        assert_eq!(stream.read_u8().await?, 7);
        Ok(())
    });
}

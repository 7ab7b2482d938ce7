//! hyper's HTTP/1.1 server and its handler, which are the same on tokio and on Enoline.

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, rt};

/// Answers each request with 64 bytes.
pub async fn serve(stream: impl rt::Read + rt::Write + Unpin) -> hyper::Result<()> {
    let body = || Full::new(Bytes::from_static(&[b'x'; 64]));
    let handler = service_fn(move |_| std::future::ready(hyper::Result::Ok(Response::new(body()))));
    (http1::Builder::new().serve_connection(stream, handler)).await
}

//! Just enough of an HTTP/1.1 client to ask for one path and find where each reply ends.

use std::net::SocketAddr;
use std::str::FromStr;

use super::Fault;

const MAX_PATH: usize = 8 << 10;
/// The most that is held of a head, a chunk's size line or a trailer.
const MAX_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 256;

/// A request target that is safe to put in a request line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpPath(String);

/// The text is not an [`HttpPath`].
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "a path starts with /, has at most 8192 characters, and percent-encodes spaces and non-ASCII"
)]
pub struct BadPath;

impl FromStr for HttpPath {
    type Err = BadPath;

    fn from_str(text: &str) -> Result<Self, BadPath> {
        let printable = text.bytes().all(|byte| byte.is_ascii_graphic());
        let valid = printable && text.starts_with('/') && text.len() <= MAX_PATH;
        valid.then(|| Self(text.to_owned())).ok_or(BadPath)
    }
}

impl HttpPath {
    pub(super) fn request(&self, host: SocketAddr) -> Vec<u8> {
        format!("GET {} HTTP/1.1\r\nHost: {host}\r\n\r\n", self.0).into_bytes()
    }
}

/// Follows one reply as its bytes arrive (RFC 9112 §6.3).
#[derive(Clone, Debug, Default)]
pub(super) struct Reply {
    part: Part,
    /// The start of a head or a line that did not arrive in one piece.
    held: Vec<u8>,
    closes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Part {
    #[default]
    Head,
    Body(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer,
    Done,
}

impl Reply {
    pub fn reset(&mut self) {
        self.part = Part::Head;
        self.held.clear();
    }

    pub fn is_done(&self) -> bool {
        self.part == Part::Done
    }

    /// Whether the server takes no further request on this connection.
    pub fn closes(&self) -> bool {
        self.closes
    }

    /// Notes the end of the stream, which ends a body that has no stated length.
    pub fn end(&mut self) {
        if self.part == Part::UntilClose {
            self.part = Part::Done;
        }
        self.closes = true;
    }

    /// Takes the next bytes, and says how many of them are body.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<u64, Fault> {
        let mut body = 0;
        while !bytes.is_empty() {
            let (len, next) = match self.part {
                Part::Done => return Err(Fault::BadHttp),
                Part::UntilClose => (bytes.len(), Part::UntilClose),
                Part::Body(left) => take(bytes, left, Part::Body, Part::Done),
                Part::Chunk(left) => take(bytes, left, Part::Chunk, Part::ChunkEnd),
                _ => {
                    bytes = &bytes[self.feed_text(bytes)?..];
                    continue;
                }
            };
            (self.part, bytes) = (next, &bytes[len..]);
            body += len as u64;
        }
        Ok(body)
    }

    /// Takes bytes of a head or a line, and says how many.
    fn feed_text(&mut self, bytes: &[u8]) -> Result<usize, Fault> {
        let mut held = std::mem::take(&mut self.held);
        let before = held.len();
        if before > 0 {
            held.extend_from_slice(bytes);
        }
        let text = if before > 0 { &held } else { bytes };
        let parsed = match self.part {
            Part::Head => self.head(text)?,
            _ => self.line(text)?,
        };
        match parsed {
            Some(_) => held.clear(),
            None if text.len() > MAX_HEAD => return Err(Fault::BadHttp),
            None if before == 0 => held.extend_from_slice(bytes),
            None => {}
        }
        self.held = held;
        Ok(parsed.map_or(bytes.len(), |len| len - before))
    }

    fn head(&mut self, text: &[u8]) -> Result<Option<usize>, Fault> {
        let mut headers = [const { std::mem::MaybeUninit::uninit() }; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut []);
        let parser = httparse::ParserConfig::default();
        let parsed = parser.parse_response_with_uninit_headers(&mut head, text, &mut headers);
        let httparse::Status::Complete(len) = parsed.map_err(|_| Fault::BadHttp)? else {
            return Ok(None);
        };
        let values = |name: &'static str| {
            let named = head.headers.iter();
            let named = named.filter(move |header| header.name.eq_ignore_ascii_case(name));
            named.flat_map(|header| header.value.split(|&b| b == b',').map(<[u8]>::trim_ascii))
        };
        let has = |name, word: &[u8]| values(name).any(|value| value.eq_ignore_ascii_case(word));
        let number = |value| str::from_utf8(value).ok()?.parse().ok();
        self.part = match (head.code.unwrap_or(0), values("content-length").next()) {
            (100 | 102..200, _) => Part::Head,
            (204, _) => Part::Done,
            (status @ (..200 | 300..), _) => return Err(Fault::HttpStatus(status)),
            _ if has("transfer-encoding", b"chunked") => Part::ChunkSize,
            (_, Some(length)) => match number(length).ok_or(Fault::BadHttp)? {
                0 => Part::Done,
                length => Part::Body(length),
            },
            (_, None) => Part::UntilClose,
        };
        self.closes = head.version == Some(0) || has("connection", b"close");
        Ok(Some(len))
    }

    fn line(&mut self, text: &[u8]) -> Result<Option<usize>, Fault> {
        let Some(end) = text.iter().position(|&byte| byte == b'\n') else {
            return Ok(None);
        };
        let line = &text[..=end];
        self.part = match (self.part, line) {
            (Part::ChunkEnd, b"\r\n") => Part::ChunkSize,
            (Part::Trailer, b"\r\n") => Part::Done,
            (Part::Trailer, _) => Part::Trailer,
            (Part::ChunkSize, _) => match httparse::parse_chunk_size(line) {
                Ok(httparse::Status::Complete((_, 0))) => Part::Trailer,
                Ok(httparse::Status::Complete((_, size))) => Part::Chunk(size),
                _ => return Err(Fault::BadHttp),
            },
            _ => return Err(Fault::BadHttp),
        };
        Ok(Some(line.len()))
    }
}

/// How many of `bytes` belong to a part with `left` to go, and what follows them.
fn take(bytes: &[u8], left: u64, more: fn(u64) -> Part, then: Part) -> (usize, Part) {
    match left.checked_sub(bytes.len() as u64) {
        None | Some(0) => (left as usize, then),
        Some(left) => (bytes.len(), more(left)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follow(text: &str, piece: usize) -> Result<(u64, Reply), Fault> {
        let mut reply = Reply::default();
        let pieces = text.as_bytes().chunks(piece);
        let body = pieces
            .map(|bytes| reply.feed(bytes))
            .sum::<Result<_, _>>()?;
        Ok((body, reply))
    }

    #[test]
    fn a_reply_ends_in_the_same_place_however_it_is_split() {
        let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n\
                       3;x=y\r\nabc\r\n2\r\nde\r\n0\r\nSum: 1\r\n\r\n";
        let early = "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n";
        for (text, body, closes) in [
            ("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi", 2, false),
            ("HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", 0, true),
            ("HTTP/1.1 204 \r\nConnection: x, Close\r\n\r\n", 0, true),
            (chunked, 5, false),
            (early, 0, false),
        ] {
            for piece in 1..=text.len() {
                let (got, reply) = follow(text, piece).unwrap();
                assert_eq!((got, reply.is_done(), reply.closes()), (body, true, closes));
            }
            assert!(!follow(&text[..text.len() - 1], 7).unwrap().1.is_done());
        }
    }

    #[test]
    fn only_a_body_with_no_length_ends_with_the_stream() {
        for (header, done) in [("Server: x", true), ("Content-Length: 9", false)] {
            let (_, mut reply) =
                follow(&format!("HTTP/1.1 200 \r\n{header}\r\n\r\nhi"), 5).unwrap();
            reply.end();
            assert_eq!(reply.is_done(), done);
        }
    }

    #[test]
    fn a_failed_or_malformed_reply_is_a_fault() {
        let endless = format!("HTTP/1.1 200 OK\r\nX: {}", "x".repeat(2 * MAX_HEAD));
        for (text, fault) in [
            ("HTTP/1.1 404 Not Found\r\n\r\n", Fault::HttpStatus(404)),
            ("GET / HTTP/1.1\r\n", Fault::BadHttp),
            (
                "HTTP/1.1 200 \r\nContent-Length: -1\r\n\r\n",
                Fault::BadHttp,
            ),
            ("HTTP/1.1 204 \r\n\r\nmore", Fault::BadHttp),
            (&endless, Fault::BadHttp),
        ] {
            assert_eq!(follow(text, 1400).unwrap_err(), fault);
        }
    }

    #[test]
    fn a_path_cannot_add_to_the_request() {
        assert!("/a?b=%20".parse::<HttpPath>().is_ok());
        for text in ["", "a", "/a b", "/\r\nX: y", "/é"] {
            assert!(text.parse::<HttpPath>().is_err(), "{text:?}");
        }
    }
}

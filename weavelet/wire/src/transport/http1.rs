//! One request on a connection that the caller has made, as checks and probes need it.

use std::io::{self, BufRead, BufReader, Read, Take, Write};

/// No more of a response is read.
const MAX_RESPONSE: u64 = 4 << 20;

/// The bytes of a request. `line` is its first, as in `GET / HTTP/1.0`.
pub fn request(line: &str, headers: &[(&str, &str)], body: &str) -> Vec<u8> {
    let length = body.len().to_string();
    let length = (!body.is_empty()).then_some(("content-length", length.as_str()));
    let headers = headers.iter().chain(&length).map(|(name, value)| format!("{name}: {value}\r\n"));
    format!("{line}\r\n{}connection: close\r\n\r\n{body}", String::from_iter(headers)).into_bytes()
}

/// Sends such a request, and reads the head of the response.
pub fn exchange<Io: Read + Write>(mut io: Io, request: &[u8]) -> io::Result<Response<Io>> {
    io.write_all(request)?;
    Response::read(io)
}

/// A response whose head has been read.
pub struct Response<Io> {
    /// Its status.
    pub status: u16,
    headers: Vec<String>,
    /// The rest. Only in answer to HTTP/1.0 is it sure not to be in chunks.
    pub body: BufReader<Take<Io>>,
}

impl<Io: Read> Response<Io> {
    /// Reads the head.
    pub fn read(io: Io) -> io::Result<Self> {
        let mut body = BufReader::new(io.take(MAX_RESPONSE));
        let mut lines = body
            .by_ref()
            .split(b'\n')
            .map(|line| line.map(|line| String::from_utf8_lossy(&line).trim().to_owned()));
        let first = lines.next().transpose()?.unwrap_or_default();
        let status = first.strip_prefix("HTTP/1.").and_then(|rest| rest.get(2..5)?.parse().ok());
        let status = status.ok_or_else(|| io::Error::other("it gave no HTTP/1 response"))?;
        let headers = lines
            .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
            .collect::<io::Result<_>>()?;
        Ok(Self { status, headers, body })
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter().filter_map(|line| line.split_once(':'));
        headers.find(|header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1.trim())
    }
}

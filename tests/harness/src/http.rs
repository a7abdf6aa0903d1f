//! Just enough of HTTP.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Instant;

/// What a server answered.
#[derive(Clone, Debug)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    /// The body.
    pub body: String,
    /// When the request began, and when it had been answered.
    pub times: [Instant; 2],
}

impl Response {
    /// The body, which must be JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The value of a header, whose name is given in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// Makes a GET request.
pub fn get(address: impl ToSocketAddrs, path: &str) -> io::Result<Response> {
    request(address, &format!("GET {path}"), &["Host: localhost"], "")
}

/// Makes a request whose first line starts with `line`, such as `POST /cart`.
pub fn request(
    address: impl ToSocketAddrs,
    line: &str,
    headers: &[&str],
    body: &str,
) -> io::Result<Response> {
    let connect = || {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(crate::PATIENCE)).map(|()| stream)
    };
    exchange(connect, line, headers, body)
}

/// Makes a request on the connection that `connect` gives.
pub fn exchange<S: Read + Write>(
    connect: impl FnOnce() -> io::Result<S>,
    line: &str,
    headers: &[&str],
    body: &str,
) -> io::Result<Response> {
    let (began, mut stream) = (Instant::now(), connect()?);
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    stream.write_all(
        format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
            .as_bytes(),
    )?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    parse(&text, began)
}

/// A client that keeps its connection for as long as the server lets it, as a reverse proxy does.
#[derive(Default)]
pub struct KeptConnection(Option<BufReader<TcpStream>>);

impl KeptConnection {
    /// Makes a GET request. It is not made again if the connection turns out to have been closed.
    pub fn get(&mut self, address: &str, path: &str) -> io::Result<Response> {
        let began = Instant::now();
        let mut stream = match self.0.take() {
            Some(stream) => stream,
            None => BufReader::new(TcpStream::connect(address)?),
        };
        stream.get_ref().set_read_timeout(Some(crate::PATIENCE))?;
        stream
            .get_mut()
            .write_all(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes())?;
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") && stream.read_line(&mut text)? > 0 {}
        let head = parse(&text, began)?;
        let length = head.header("content-length").and_then(|length| length.parse().ok());
        (&mut stream).take(length.unwrap_or(0)).read_to_string(&mut text)?;
        self.0 = (head.header("connection") != Some("close")).then_some(stream);
        parse(&text, began)
    }
}

fn parse(text: &str, began: Instant) -> io::Result<Response> {
    let parsed = text.split_once("\r\n\r\n").and_then(|(head, body)| {
        Some(Response {
            status: head.split(' ').nth(1)?.parse().ok()?,
            head: head.to_owned(),
            body: body.to_owned(),
            times: [began, Instant::now()],
        })
    });
    parsed.ok_or_else(|| io::Error::other(format!("not a response: {text:?}")))
}

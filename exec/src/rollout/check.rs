//! One of the topology's `checks`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use weavelet_wire::https;
use weaver_topology::HttpCheck;

const TIMEOUT: Duration = Duration::from_secs(10);

/// The error goes on a sentence about the node.
pub(crate) fn ask(
    HttpCheck { listener, path }: &HttpCheck,
    client: io::Result<TcpStream>,
    has_tls: bool,
) -> Result<(), String> {
    let status = client.and_then(|client| {
        client.set_read_timeout(Some(TIMEOUT))?;
        if has_tls { get(https::unverified_client(client)?, path) } else { get(client, path) }
    });
    let cause = match status {
        Ok(..400) => return Ok(()),
        Ok(status) => format!("the status {status}"),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            format!("no answer in {TIMEOUT:?}")
        }
        Err(error) => error.to_string(),
    };
    Err(format!("fails the check of {path} on `{listener}`: {cause}"))
}

fn get(mut client: impl Read + Write, path: &str) -> io::Result<u16> {
    let request = format!(
        "GET {path} HTTP/1.1\r\nhost: localhost\r\nuser-agent: weaver\r\nconnection: close\r\n\r\n"
    );
    client.write_all(request.as_bytes())?;
    let mut line = String::new();
    BufReader::new(client.take(1024)).read_line(&mut line)?;
    let status = line.strip_prefix("HTTP/1.").and_then(|rest| rest.get(2..5)?.parse().ok());
    status.ok_or_else(|| io::Error::other("it gave no HTTP/1 response"))
}

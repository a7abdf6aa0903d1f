//! One of the topology's `checks`.

use std::io;
use std::net::TcpStream;
use std::time::Duration;

use weavelet_wire::transport::{http1, https};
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
        let headers = [("host", "localhost"), ("user-agent", "weaver")];
        let request = http1::request(&format!("GET {path} HTTP/1.1"), &headers, "");
        Ok(if has_tls {
            http1::exchange(https::unverified_client(client)?, &request)?.status
        } else {
            http1::exchange(client, &request)?.status
        })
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

//! One of the topology's `checks`.

use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use weavelet_wire::transport::{http1, https};
use weaver_topology::{HttpCheck, NodeName, Topology};

const TIMEOUT: Duration = Duration::from_secs(10);

/// How a check must speak to its listener.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    pub(crate) has_tls: bool,
    /// Whether the listener takes loopback, where checks come from, for a balancer.
    is_proxied: bool,
}

impl Manner {
    pub(crate) fn of(topology: &Topology, node: Option<&NodeName>, check: &HttpCheck) -> Self {
        let node = topology.nodes.iter().find(|other| Some(&other.name.value) == node);
        let options = node.and_then(|node| node.listener_options.get(&check.listener));
        Self {
            has_tls: options.is_some_and(|options| options.has_tls()),
            is_proxied: options.is_some_and(|options| options.is_proxy(Ipv4Addr::LOCALHOST.into())),
        }
    }
}

/// The error goes on a sentence about the node.
pub(crate) fn ask(
    HttpCheck { listener, path }: &HttpCheck,
    client: io::Result<TcpStream>,
    Manner { has_tls, is_proxied }: Manner,
) -> Result<(), String> {
    let status = client.and_then(|mut client| {
        client.set_read_timeout(Some(TIMEOUT))?;
        if is_proxied {
            client.write_all(b"PROXY UNKNOWN\r\n")?;
        }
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

//! Asks the topology's `checks` of nodes that no user can reach yet.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use weavelet_wire::https;
use weavelet_wire::rollout::handoff;
use weaver_topology::{HttpCheck, NodeName, Report, Topology};

use super::Host;
use crate::release;
use crate::rollout::state::Deployed;
use crate::units::Names;

const TIMEOUT: Duration = Duration::from_secs(10);

impl Host {
    pub(super) fn ask_checks(&self, of: &Deployed, nodes: &[NodeName]) -> Result<()> {
        let (path, mut report) =
            (self.home.release(&of.target.release).join(release::TOPOLOGY), Report::default());
        let topology = Topology::read(&path, &mut report).ok_or(report)?;
        for service in self.services_of(of, nodes)? {
            let node = topology.nodes.iter().find(|node| node.name.value == service.node);
            let has_tls = |check: &HttpCheck| {
                node.is_some_and(|node| node.listener_tls.contains_key(&check.listener))
            };
            let socket = self.names.handoff_socket(&service.node, service.slot);
            let is_own = |check: &&HttpCheck| {
                service.sockets.iter().any(|unit| Names::listener_of(unit) == check.listener)
            };
            let checks: Vec<_> = of.target.rollout.checks.iter().filter(is_own).collect();
            // All at once, so that together they take no longer than the lock lasts.
            let outcomes: Vec<_> = std::thread::scope(|scope| {
                let asking: Vec<_> = checks
                    .iter()
                    .map(|check| scope.spawn(|| status(&socket, check, has_tls(check))))
                    .collect();
                asking.into_iter().filter_map(|thread| thread.join().ok()).collect()
            });
            for (HttpCheck { listener, path }, outcome) in checks.into_iter().zip(outcomes) {
                let cause = match outcome {
                    Ok(..400) => continue,
                    Ok(status) => format!("the status {status}"),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        format!("no answer in {TIMEOUT:?}")
                    }
                    Err(error) => error.to_string(),
                };
                bail!(self.failure(
                    &service,
                    &format!("fails the check of {path} on `{listener}`: {cause}")
                ));
            }
        }
        Ok(())
    }
}

fn status(
    socket: &Path,
    HttpCheck { listener, path }: &HttpCheck,
    has_tls: bool,
) -> io::Result<u16> {
    let meeting_point = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let client = TcpStream::connect(meeting_point.local_addr()?)?;
    let (server, from) = meeting_point.accept()?;
    if from != client.local_addr()? {
        return Err(io::Error::other("another process took the check's connection"));
    }
    handoff::send(socket, listener, server)?;
    client.set_read_timeout(Some(TIMEOUT))?;
    if has_tls { get(https::unverified_client(client)?, path) } else { get(client, path) }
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

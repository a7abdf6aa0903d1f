//! Asks the topology's `checks` of nodes that no user can reach yet.

use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;

use anyhow::{Result, bail};
use weavelet_wire::operator::rollout::handoff;
use weaver_topology::{HttpCheck, NodeName, Report, Topology};

use super::Host;
use crate::app::release;
use crate::gate::check;
use crate::hosts::state::Deployed;
use crate::hosts::units::Names;

impl Host {
    pub(super) fn ask_checks(&self, of: &Deployed, nodes: &[NodeName]) -> Result<()> {
        let path = self.home.release(&of.target.release).join(release::TOPOLOGY);
        let mut report = Report::default();
        let topology = Topology::read(&path, &mut report).ok_or(report)?;
        for service in self.services_of(of, nodes)? {
            let manner = |check| check::Manner::of(&topology, Some(&service.node), check);
            let socket = self.names.handoff_socket(&service.node, service.slot);
            let is_own = |check: &&HttpCheck| {
                service.sockets.iter().any(|unit| Names::listener_of(unit) == check.listener)
            };
            let checks: Vec<_> = of.target.rollout.checks.iter().filter(is_own).collect();
            // All at once, so that together they take no longer than the lock lasts.
            let outcomes: Vec<_> = std::thread::scope(|scope| {
                let asking: Vec<_> = checks
                    .iter()
                    .map(|check| {
                        scope.spawn(|| {
                            check::ask(check, connect(&socket, &check.listener), manner(check))
                        })
                    })
                    .collect();
                let panicked =
                    |_| Err("cannot be checked, since the check itself has panicked".to_owned());
                asking.into_iter().map(|thread| thread.join().unwrap_or_else(panicked)).collect()
            });
            if let Some(cause) = outcomes.into_iter().find_map(Result::err) {
                bail!(self.failure(&service, &cause));
            }
        }
        Ok(())
    }
}

fn connect(socket: &Path, listener: &str) -> io::Result<TcpStream> {
    let meeting_point = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let client = TcpStream::connect(meeting_point.local_addr()?)?;
    let (server, from) = meeting_point.accept()?;
    if from != client.local_addr()? {
        return Err(io::Error::other("another process took the check's connection"));
    }
    handoff::send(socket, listener, server)?;
    Ok(client)
}

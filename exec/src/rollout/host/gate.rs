//! Whether a host's nodes are fit, as they tell systemd. That needs no certificate.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use weavelet_wire::handshake::State;
use weavelet_wire::status_line::StatusLine;
use weaver_topology::NodeName;

use super::{Host, systemd};
use crate::rollout::{Deployed, Service};

const POLL: Duration = Duration::from_millis(100);
/// How long a start is looked at for an early crash.
const EARLY: Duration = Duration::from_secs(3);

enum Fitness {
    Ready,
    /// Ready, but cut off from a peer.
    PeerUnreachable(String),
    NotReady(String),
    Crashed,
}

fn fitness(unit: &str) -> Result<Fitness> {
    let properties = systemd::properties(unit)?;
    let [active, sub, status, restarts] = ["ActiveState", "SubState", "StatusText", "NRestarts"]
        .map(|key| properties.get(key).map_or("", String::as_str));
    if active == "failed" || sub.starts_with("auto-restart") || restarts != "0" {
        return Ok(Fitness::Crashed);
    }
    let line = StatusLine::parse(status);
    let condition = line.as_ref().map_or_else(|| "not running".to_owned(), StatusLine::condition);
    Ok(match line {
        _ if active != "active" => Fitness::NotReady(format!("{active} ({condition})")),
        Some(StatusLine { state: State::Ready, unreachable: None, .. }) => Fitness::Ready,
        Some(StatusLine { state: State::Ready, .. }) => Fitness::PeerUnreachable(condition),
        _ => Fitness::NotReady(condition),
    })
}

impl Host {
    /// Whether the service is active, and its process is from the release that its unit names.
    pub(super) fn is_up(&self, service: &Service) -> Result<bool> {
        let properties = systemd::properties(&self.unit(service))?;
        let program = properties
            .get("MainPID")
            .and_then(|pid| std::fs::read_link(format!("/proc/{pid}/exe")).ok());
        let release = self.home.release(&service.release).canonicalize().ok();
        let is_active = properties.get("ActiveState").is_some_and(|state| state == "active");
        Ok(is_active
            && program.zip(release).is_some_and(|(program, release)| program.starts_with(release)))
    }

    fn failure(&self, of: &Deployed, node: &NodeName, cause: &str) -> anyhow::Error {
        let lines = systemd::last_lines(&self.names.service(node, Some(of.slot)));
        anyhow!("node `{node}` on {} {cause}. Its last log lines:\n{}", self.name, lines.trim_end())
    }

    /// Fails if a node crashes as it starts. Left to `await_ready`, that would be acted on only once
    /// other hosts had given up waiting for it.
    pub(super) fn catch_early_crash(&self, of: &Deployed, started: &[Service]) -> Result<()> {
        let began = Instant::now();
        for service in started {
            while began.elapsed() < EARLY {
                match fitness(&self.unit(service))? {
                    Fitness::Crashed => {
                        return Err(self.failure(of, &service.node, "failed to start"));
                    }
                    Fitness::NotReady(_) => std::thread::sleep(POLL),
                    Fitness::Ready | Fitness::PeerUnreachable(_) => break,
                }
            }
        }
        Ok(())
    }

    pub(super) fn await_ready(
        &self,
        of: &Deployed,
        only: Option<&NodeName>,
        timeout_secs: u64,
    ) -> Result<()> {
        let (began, timeout) = (Instant::now(), Duration::from_secs(timeout_secs));
        loop {
            let mut waiting = None;
            for node in only.map_or(of.nodes(&self.name), std::slice::from_ref) {
                match fitness(&self.names.service(node, Some(of.slot)))? {
                    Fitness::Crashed => return Err(self.failure(of, node, "failed to start")),
                    Fitness::Ready => {}
                    Fitness::PeerUnreachable(_) if only.is_some() => {}
                    Fitness::PeerUnreachable(state) | Fitness::NotReady(state) => {
                        waiting = waiting.or(Some((node, state)))
                    }
                }
            }
            match waiting {
                None => return Ok(()),
                Some((node, state)) if began.elapsed() > timeout => {
                    return Err(self.failure(
                        of,
                        node,
                        &format!("is, after {timeout:?}, still {state}"),
                    ));
                }
                Some(_) => std::thread::sleep(POLL),
            }
        }
    }

    pub(super) fn watch(&self, of: &Deployed, millis: u64, singletons_only: bool) -> Result<()> {
        let (began, services) = (Instant::now(), systemd::services(&self.names)?);
        let has_singleton = |node: &NodeName| {
            services.iter().any(|s| s.slot == of.slot && s.node == *node && s.has_singleton)
        };
        let nodes: Vec<_> = of
            .nodes(&self.name)
            .iter()
            .filter(|node| !singletons_only || has_singleton(node))
            .collect();
        loop {
            for node in &nodes {
                match fitness(&self.names.service(node, Some(of.slot)))? {
                    Fitness::Ready => {}
                    Fitness::Crashed => {
                        return Err(self.failure(of, node, "crashed while it was watched"));
                    }
                    Fitness::PeerUnreachable(state) | Fitness::NotReady(state) => {
                        return Err(self.failure(of, node, &format!("has become {state}")));
                    }
                }
            }
            if nodes.is_empty() || began.elapsed() >= Duration::from_millis(millis) {
                return Ok(());
            }
            std::thread::sleep(POLL);
        }
    }
}

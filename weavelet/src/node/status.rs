//! A node's account of itself.

use std::io::Read;
use std::sync::LazyLock;

use tokio::time::Instant;
use weavelet_wire::operator::control::{
    ComponentStatus, LeaseStatus, ListenerStatus, NodeStatus, RunStatus,
};
use weavelet_wire::operator::rollout::Standing;
use weavelet_wire::peer::handshake::State;
use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::lifetime::Lifetime;

use super::part::RunPhase;
use super::{Node, Release, identity};
use crate::base::hostname;

/// A hash of the running binary. `/proc/self/exe` is that even if its file has been replaced.
static BUILD: LazyLock<String> = LazyLock::new(|| {
    let hash = || -> std::io::Result<String> {
        let by_path = |_| std::fs::File::open(std::env::current_exe()?);
        let mut file = std::fs::File::open("/proc/self/exe").or_else(by_path)?;
        let mut hash = xxhash_rust::xxh3::Xxh3::new();
        let mut buffer = vec![0; 64 << 10];
        while let len @ 1.. = file.read(&mut buffer)? {
            hash.update(&buffer[..len]);
        }
        Ok(format!("{:012x}", hash.digest() >> 16))
    };
    hash().unwrap_or_else(|_| "unknown".to_owned())
});

/// One run of a node.
pub(crate) struct Incarnation {
    /// Tells this node from every other, and from its own restarts.
    pub(crate) id: u64,
    began: Instant,
}

impl Incarnation {
    pub(crate) fn new() -> Self {
        Self { id: weavelet_wire::unique_id(), began: Instant::now() }
    }
}

impl Node {
    /// Whether it calls a component of which no replica is connected.
    pub(crate) fn lacks_a_callee(&self) -> bool {
        !self.supplier.network.lacking().is_empty()
    }

    /// The worst state among the components. A listener that cannot accept makes it unhealthy too.
    pub(crate) fn state(&self) -> State {
        if self.progress.is_draining() {
            State::Draining
        } else if !self.progress.has_started() {
            State::Starting
        } else if self.graph.components().any(|part| part.own_state() == State::Unhealthy)
            || self.obstacle().is_some()
        {
            State::Unhealthy
        } else {
            State::Ready
        }
    }

    /// Why one of its listeners cannot serve, or why it must not pass its trial.
    pub(super) fn obstacle(&self) -> Option<String> {
        let of_listener = self.listeners().iter().find_map(|(name, acceptor)| {
            Some(format!("listener `{name}` cannot accept: {}", acceptor.obstacle()?))
        });
        let is_on_trial = || {
            self.release.read(|release| release.standing(&self.graph.plan))
                == Some(Standing::OnTrial)
        };
        of_listener.or_else(|| self.lease_error().filter(|_| is_on_trial()))
    }

    /// A peer that it needs and cannot reach, with the reason.
    pub(crate) fn first_unreachable(&self) -> Option<String> {
        let peer = self.supplier.network.unreachable().into_iter().next()?;
        Some(format!("node `{}` at {} ({})", peer.node, peer.address, peer.reason))
    }

    fn run_status(&self, phase: RunPhase) -> RunStatus {
        match phase {
            RunPhase::Waiting(_) if self.release.read(Release::is_rolling_out) => {
                RunStatus::Waiting { secs: 0 }
            }
            RunPhase::Waiting(since) => RunStatus::Waiting { secs: since.elapsed().as_secs() },
            RunPhase::Standby => RunStatus::Standby,
            RunPhase::Running => RunStatus::Running,
            RunPhase::Ended => RunStatus::Ended,
        }
    }

    pub(crate) async fn status(&self, certificate: Option<Lifetime>) -> NodeStatus {
        let build = tokio::task::spawn_blocking(|| BUILD.clone()).await.unwrap_or_default();
        let name = |id| self.graph.full_name(id).to_owned();
        let components = self.graph.components().map(|part| ComponentStatus {
            name: name(part.id),
            state: part.state(),
            error: part.health_error.lock().clone(),
            run: part.lifecycle.run_phase.lock().map(|phase| self.run_status(phase)),
            lease: part.tenure.as_ref().map(|tenure| LeaseStatus {
                term: tenure.term(),
                error: tenure.error.lock().clone(),
            }),
            calls: self.graph.assembly.callees(&[part.id]).map(name).collect(),
        });
        let listeners = self.listeners().iter().map(|(name, acceptor)| {
            let certificate = acceptor.entrance.certificate.as_deref();
            ListenerStatus {
                name: name.clone(),
                address: acceptor.address,
                error: acceptor.obstacle(),
                names: certificate.map(Certificate::names).unwrap_or_default(),
                acme_error: certificate.and_then(|certificate| certificate.store()?.record().error),
                certificate: certificate.and_then(Certificate::lifetime),
            }
        });
        let restarts = self.restarts.lock().count;
        NodeStatus {
            identity: identity(&self.graph.plan),
            incarnation: format!("{:016x}", self.incarnation.id),
            routing_id: self.graph.routing_id(),
            state: self.state(),
            live: self.is_live(),
            build,
            hostname: hostname(),
            pid: std::process::id(),
            uptime_secs: self.incarnation.began.elapsed().as_secs(),
            restarts,
            memory_bytes: crate::telemetry::metrics::resident_bytes(),
            concerns: self.concerns(certificate),
            foreign_file: self.foreign_file(),
            components: components.collect(),
            listeners: listeners.collect(),
            unreachable: self.supplier.network.unreachable(),
            ejected: self.supplier.network.ejected(),
            standing: self.release.read(|release| release.standing(&self.graph.plan)),
            outdated: self.release.read(Release::outdated),
            certificate,
            schedules: self.supplier.schedules.lock().iter().map(crate::Schedule::status).collect(),
            missing_logs: crate::telemetry::logs::missing(),
            report: self.report(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_that_start_at_the_same_instant_are_told_apart() {
        let [one, other] = [(); 2].map(|()| {
            // It seeds itself from the clock.
            fastrand::seed(1);
            Incarnation::new().id
        });
        assert_ne!(one, other);
    }
}

//! A node's account of itself.

use std::io::Read;
use std::sync::LazyLock;

use weavelet_wire::control::{ComponentStatus, ListenerStatus, NodeStatus};
use weavelet_wire::handshake::{Offer, State};

use super::{Node, identity};

/// A hash of the running binary. `/proc/self/exe` is that even if its file has been replaced.
static BUILD: LazyLock<String> = LazyLock::new(|| {
    let hash = || -> std::io::Result<String> {
        let by_path = |_| std::fs::File::open(std::env::current_exe()?);
        let mut file = std::fs::File::open("/proc/self/exe").or_else(by_path)?;
        let (mut hash, mut buffer) = (xxhash_rust::xxh3::Xxh3::new(), vec![0; 64 << 10]);
        while let len @ 1.. = file.read(&mut buffer)? {
            hash.update(&buffer[..len]);
        }
        Ok(format!("{:012x}", hash.digest() >> 16))
    };
    hash().unwrap_or_else(|_| "unknown".to_owned())
});

pub(crate) fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

impl Node {
    /// The worst state among the components.
    pub(crate) fn state(&self) -> State {
        match self.progress.read(|progress| (progress.draining, progress.started)) {
            (true, _) => State::Draining,
            (_, false) => State::Starting,
            _ if self.components().any(|unit| unit.state() == State::Unhealthy) => State::Unhealthy,
            _ => State::Ready,
        }
    }

    /// One line for systemd. A rollout waits for it to be just `ready`, before the `;`.
    pub(crate) fn status_line(&self) -> String {
        let mut line = self.state().to_string();
        if let Some(peer) = self.network.unreachable().first() {
            line += &format!(
                ", but cannot reach node `{}` at {} ({})",
                peer.node, peer.address, peer.reason
            );
        }
        let role = if self.is_live() { "live" } else { "standing by" };
        format!("{line}; {role} with id {}", self.plan.id)
    }

    /// What the node hosts, in the plan's order.
    pub(crate) fn offers(&self) -> Vec<Offer> {
        let offer = |&id: &usize| Offer {
            name: self.assembly.manifest.components[id].name.clone(),
            methods: self.assembly.parts[id]
                .methods()
                .iter()
                .map(|method| method.offer())
                .collect(),
        };
        self.plan.components.iter().map(offer).collect()
    }

    pub(crate) async fn status(&self) -> NodeStatus {
        let build = tokio::task::spawn_blocking(|| BUILD.clone()).await.unwrap_or_default();
        let known = &self.assembly.manifest.components;
        let components = self.components().map(|unit| ComponentStatus {
            name: known[unit.id].name.clone(),
            state: unit.state(),
            error: unit.health_error.lock().clone(),
            calls: self.assembly.callees(&[unit.id]).map(|id| known[id].name.clone()).collect(),
        });
        let listeners = self.listeners.iter();
        NodeStatus {
            identity: identity(&self.plan),
            incarnation: format!("{:016x}", self.incarnation),
            state: self.state(),
            live: self.is_live(),
            build,
            hostname: hostname(),
            pid: std::process::id(),
            uptime_secs: self.born.elapsed().as_secs(),
            components: components.collect(),
            listeners: listeners
                .map(|(name, door)| ListenerStatus { name: name.clone(), address: door.address })
                .collect(),
            unreachable: self.network.unreachable(),
        }
    }
}

//! Tells whoever started the node how it is: the log, systemd and `weaver up`.

use std::io::Write;
use std::sync::Arc;

use sd_notify::NotifyState;
use weaver_topology::launch::READY_PREFIX;

use super::BoundNode;
use crate::node::Node;

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = weavelet_wire::os::descriptors::with_reserve(|| sd_notify::notify(states)) {
        crate::telemetry::logs::warn_once(format!("cannot notify systemd: {error}"), None);
    }
}

pub(super) fn ready(bound: &BoundNode, supervised: bool) {
    for (name, acceptor) in bound.node.listeners() {
        tracing::info!("listener `{name}` is on {}", acceptor.address);
    }
    let hosted: Vec<&str> = bound.node.graph.components().map(|part| part.label()).collect();
    tracing::info!(components = hosted.join(" "), "ready");
    notify(&[NotifyState::Ready]);
    if supervised {
        let json = serde_json::to_string(&bound.addresses()).unwrap_or_default();
        // If the supervisor has gone, stdin says so.
        let _ = writeln!(std::io::stdout(), "{READY_PREFIX}{json}");
    }
}

pub(super) fn stopping() {
    tracing::info!("stopping");
    notify(&[NotifyState::Stopping]);
}

/// Keeps systemd's status line current, and feeds its watchdog as long as the app's workers run.
pub(super) fn keep_informed(node: &Arc<Node>) {
    node.spawner.spawn(async {
        while let Some(timeout) = sd_notify::watchdog_enabled() {
            notify(&[NotifyState::Watchdog]);
            tokio::time::sleep(timeout / 4).await;
        }
    });
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        node.spawner.spawn_for_liveness(report_status(Arc::clone(node)));
    }
}

async fn report_status(node: Arc<Node>) {
    let mut told = String::new();
    loop {
        let status = status_line(&node);
        if status != told {
            notify(&[NotifyState::Status(&status)]);
            told = status;
        }
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
}

/// For people who ask `systemctl status`.
fn status_line(node: &Node) -> String {
    let peer = node.first_unreachable().map(|peer| format!(", but cannot reach {peer}"));
    let role = if node.is_live() { "live" } else { "standing by" };
    format!("{}{}; {role} with id {}", node.state(), peer.unwrap_or_default(), node.graph.plan.id)
}

//! Two releases share a host's listening sockets, and a file says which of them accepts.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use weaver_topology::DeploymentId;

use crate::component::Acceptor;
use crate::node::Node;

/// Whether a line of `file` is `id`. The sockets queue connections while no release is live.
pub(super) fn names(file: &Path, id: &DeploymentId) -> std::io::Result<bool> {
    let ids = std::io::read_to_string(std::fs::File::open(file)?.take(4096))?;
    Ok(ids.lines().any(|live| live.trim() == id.as_str().trim()))
}

pub(super) async fn follow(file: PathBuf, node: Arc<Node>, admin: Option<Arc<Acceptor>>) {
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        // Failing to read the file, as when descriptors run out, changes nothing.
        let Ok(live) = names(&file, &node.graph.plan.id) else { continue };
        if live != node.progress.is_live() {
            tracing::info!("this release is {}", if live { "live" } else { "standing by" });
            admin.iter().for_each(|acceptor| acceptor.set_paused(!live));
            node.set_live(live);
        }
    }
}

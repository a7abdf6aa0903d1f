//! A node's part in rollouts. Two releases share a host's listening sockets, and a file says which
//! of them accepts.

mod compare;
mod handoff;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::operator::rollout::LiveFile;
use weavelet_wire::transport::tls::Tls;

use crate::listener::{Acceptor, Diversion};
use crate::node::Node;

pub(super) fn take_part(
    node: &Arc<Node>,
    file: PathBuf,
    admin: Option<Arc<Acceptor>>,
    tls: Option<Arc<Tls>>,
) {
    node.spawner.spawn(follow(Arc::clone(node), file, admin));
    node.spawner.spawn(compare::keep_asking(Arc::clone(node), tls));
    handoff::serve(node);
}

async fn follow(node: Arc<Node>, path: PathBuf, admin: Option<Arc<Acceptor>>) {
    let mut applied = None;
    loop {
        // Failing to read the file, as when descriptors run out, changes nothing.
        if let Some(file) = LiveFile::read(&path).ok().filter(|file| applied.as_ref() != Some(file))
        {
            apply(&node, applied.insert(file), admin.as_deref());
        }
        give_up_ports(&node);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// A front whose host has missed a rollout turns clients away, so that any balancer sends them elsewhere.
/// It goes on if it still works and no other front has taken its place, as after a rollout that was cut off.
fn give_up_ports(node: &Node) {
    let is_useless =
        node.release.read(|release| release.is_behind().then_some(release.has_successor));
    let is_useless = is_useless.is_some_and(|has_successor| has_successor || node.lacks_a_callee());
    for acceptor in node.listeners().values() {
        acceptor.give_up_port(is_useless && node.is_live());
    }
}

/// The sockets queue connections while no release is live.
fn apply(node: &Node, file: &LiveFile, admin: Option<&Acceptor>) {
    let was_live = node.is_live();
    node.release.change(|release| release.file = Some(file.clone()));
    let live = node.is_live();
    if live != was_live {
        tracing::info!("this release is {}", if live { "live" } else { "standing by" });
    }
    let share = file.directive.as_ref().and_then(|directive| directive.share.as_ref());
    for (name, acceptor) in node.listeners() {
        let diversion = share.filter(|_| live).and_then(|share| {
            Some(Diversion::new(name, share.percent, share.sockets.get(name)?.clone()))
        });
        acceptor.yield_to_other(!live, diversion);
    }
    admin.inspect(|acceptor| acceptor.yield_to_other(!live, None));
}

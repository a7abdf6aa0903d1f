//! Serves the node's handoff socket: connections that others have accepted, and its report.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{UnixDatagram, UnixStream};
use weavelet_wire::operator::rollout::{NodeReport, handoff};

use crate::base::liveness;
use crate::node::Node;

/// Recent figures reach back between one and two of these.
const PERIOD: Duration = Duration::from_secs(10);

/// Does nothing unless the node's unit asks for the socket.
pub(super) fn serve(node: &Arc<Node>) {
    let Some(path) = std::env::var_os(handoff::VARIABLE) else { return };
    let runtime = liveness::runtime();
    let _entered = runtime.enter();
    match UnixDatagram::bind(&path) {
        Ok(socket) => node.spawner.spawn_for_liveness(answer_all(Arc::clone(node), socket)),
        Err(error) => {
            tracing::warn!("rollouts cannot judge this node: {}: {error}", path.display())
        }
    }
}

async fn answer_all(node: Arc<Node>, socket: UnixDatagram) {
    let mut periods = tokio::time::interval(PERIOD);
    loop {
        let received = tokio::select! {
            received = socket.async_io(Interest::READABLE, || handoff::receive(&socket)) => received,
            _ = periods.tick() => {
                node.end_period();
                continue;
            }
        };
        let answered = match received {
            Ok((name, asker)) if name == handoff::REPORT => write(&node.report(), asker).await,
            Ok((name, stream)) => match node.listeners().get(&name) {
                Some(acceptor) => acceptor.hand_in(stream.into()),
                None => Err(io::ErrorKind::NotFound.into()),
            },
            Err(error) => Err(error),
        };
        if let Err(error) = answered {
            tracing::debug!("a handoff has failed: {error}");
        }
    }
}

async fn write(report: &NodeReport, asker: OwnedFd) -> io::Result<()> {
    let asker = std::os::unix::net::UnixStream::from(asker);
    asker.set_nonblocking(true)?;
    let mut asker = UnixStream::from_std(asker)?;
    let json = serde_json::to_vec(report)?;
    tokio::time::timeout(Duration::from_millis(200), asker.write_all(&json)).await?
}

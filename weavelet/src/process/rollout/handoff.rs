//! Serves the node's handoff socket: connections that others have accepted, and its report.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{UnixDatagram, UnixStream};
use weavelet_wire::rollout::{Figures, NodeReport, Tally, handoff};
use weavelet_wire::telemetry::{Series, Value};

use crate::node::Node;
use crate::telemetry::metrics;

/// Recent figures reach back between one and two of these.
const PERIOD: Duration = Duration::from_secs(10);

/// Does nothing unless the node's unit asks for the socket.
pub(super) fn serve(node: &Arc<Node>) {
    let Some(path) = std::env::var_os(handoff::VARIABLE) else { return };
    match UnixDatagram::bind(&path) {
        Ok(socket) => drop(node.spawner.spawn(answer_all(Arc::clone(node), socket))),
        Err(error) => {
            tracing::warn!("rollouts cannot judge this node: {}: {error}", path.display())
        }
    }
}

async fn answer_all(node: Arc<Node>, socket: UnixDatagram) {
    let (mut older, mut newer) = (Figures::default(), Figures::default());
    let mut periods = tokio::time::interval(PERIOD);
    loop {
        let received = tokio::select! {
            received = socket.async_io(Interest::READABLE, || handoff::receive(&socket)) => received,
            _ = periods.tick() => {
                older = std::mem::replace(&mut newer, figures(&node));
                continue;
            }
        };
        let answered = match received {
            Ok((name, asker)) if name == handoff::REPORT => {
                write(&report(&node, &older), asker).await
            }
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
    let (mut asker, json) = (UnixStream::from_std(asker)?, serde_json::to_vec(report)?);
    tokio::time::timeout(Duration::from_millis(200), asker.write_all(&json)).await?
}

fn report(node: &Node, earlier: &Figures) -> NodeReport {
    let lifetime = figures(node);
    NodeReport {
        incarnation: node.incarnation.id,
        recent: lifetime.since(earlier),
        lifetime,
        lacking: node.lacking(),
        has_stopped_singleton: node.release.read(|release| release.has_stopped_singleton),
    }
}

fn figures(node: &Node) -> Figures {
    let (mut figures, mut from_layer) = (Figures::default(), Tally::default());
    let method =
        |series: &Series| format!("{}.{}", series.label("component"), series.label("method"));
    for family in metrics::snapshot() {
        for series in &family.series {
            let Value::Number(count) = series.value else { continue };
            let counter = match family.name.as_str() {
                "serviceweaver_method_count" => {
                    &mut figures.calls.entry(method(series)).or_default().total
                }
                "serviceweaver_method_error_count" => {
                    &mut figures.calls.entry(method(series)).or_default().failed
                }
                "serviceweaver_http_request_count" => &mut from_layer.total,
                "serviceweaver_http_error_count" if series.label("status") >= "500" => {
                    &mut from_layer.failed
                }
                _ => continue,
            };
            *counter += count as u64;
        }
    }
    node.listeners().values().for_each(|acceptor| figures.requests.add(acceptor.requests()));
    // Only `HttpLayer` sees HTTP/2, and servers other than axum.
    if figures.requests.total == 0 {
        figures.requests = from_layer;
    }
    figures
}

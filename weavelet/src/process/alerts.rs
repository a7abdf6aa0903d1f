//! Tells the outside world of trouble: by a heartbeat that stops, and by a metric.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Empty;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::time::{sleep, timeout};
use weavelet_wire::operator::control::{Concern, GetConcerns};
use weavelet_wire::operator::rollout::Standing;
use weavelet_wire::root_cause;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::PeerPlan;

use super::ask::Asker;
use crate::Secret;
use crate::base::outbound;
use crate::node::Node;
use crate::telemetry::metrics::{Gauge, Labels};

const BEAT: Duration = Duration::from_secs(60);
/// Between two looks at the node, or at a deployment that is not well.
const LOOK: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Labels)]
struct Of {
    kind: String,
}

static CONCERN: Gauge<Of> =
    Gauge::new("serviceweaver_concern", "1 while the node has trouble of this kind.");

pub(super) async fn keep_metric(node: Arc<Node>, tls: Option<Arc<Tls>>) {
    loop {
        let concerns = node.concerns(tls.as_ref().and_then(|tls| tls.lifetime()));
        for (concern, kind, _) in Concern::ALL {
            CONCERN.with(&Of { kind: kind.to_owned() }).set(concerns.contains(&concern).into());
        }
        sleep(LOOK).await;
    }
}

/// Each replica of the first node asks all nodes how they are, and one of them requests `url`.
pub(super) async fn keep_beating(node: Arc<Node>, tls: Option<Arc<Tls>>, url: Secret) {
    let asker = Asker::new(&node, tls).in_slot(node.graph.plan.port_shift);
    let mut logged = None;
    // Peers that start together are given a moment to find each other.
    sleep(LOOK).await;
    while !node.progress.is_draining() {
        let beaten = match is_due(&node, &asker).await {
            Ok(true) => request(&url).await,
            other => other.map(drop),
        };
        match &beaten {
            Err(cause) if logged.as_ref() != Some(cause) => tracing::warn!("no heartbeat: {cause}"),
            Ok(()) if logged.is_some() => tracing::info!("the heartbeat is back"),
            _ => {}
        }
        sleep(if beaten.is_ok() { BEAT } else { LOOK }).await;
        logged = beaten.err();
    }
}

/// Whether it is this replica's turn. It fails if anything is not well.
async fn is_due(node: &Node, asker: &Asker) -> Result<bool, String> {
    let plan = &node.graph.plan;
    // A release on trial speaks for the deployment only once it has been committed.
    node.release
        .until(|release| {
            release.standing(plan).is_none_or(|standing| standing == Standing::Current)
        })
        .await;
    let mut is_first = true;
    for peer @ PeerPlan { name, .. } in &plan.peers {
        let replies = asker.ask(&[peer], &GetConcerns {}).await;
        if !replies.are_all || replies.answers.iter().any(|answer| answer.identity.id != plan.id) {
            return Err(format!(
                "a replica of node `{name}` does not answer, or runs another release"
            ));
        }
        let has = |concern| replies.answers.iter().any(|answer| answer.concerns.contains(&concern));
        if let Some((.., words)) = Concern::ALL.into_iter().find(|&(concern, ..)| has(concern)) {
            return Err(format!("node `{name}` {words}"));
        }
        let is_earlier =
            replies.answers.iter().any(|answer| answer.incarnation < node.incarnation.id);
        is_first &= !(*name == plan.node && is_earlier);
    }
    Ok(is_first)
}

/// The URL is a secret, so no error holds it.
async fn request(url: &Secret) -> Result<(), String> {
    let tls = outbound::trusting(url.expose(), None)?.with_no_client_auth();
    let client = Client::builder(TokioExecutor::new()).build(outbound::connector(tls));
    let request = http::Request::get(url.expose()).header(http::header::USER_AGENT, "weaver");
    let request = request.body(Empty::<Bytes>::new()).map_err(|_| "its URL is not valid")?;
    match timeout(TIMEOUT, client.request(request)).await {
        Ok(Ok(response)) if response.status().is_success() => Ok(()),
        Ok(Ok(response)) => Err(format!("its URL answers {}", response.status())),
        Ok(Err(error)) => Err(format!("its URL cannot be reached: {}", root_cause(&error))),
        Err(_) => Err(format!("its URL has not answered in {TIMEOUT:?}")),
    }
}

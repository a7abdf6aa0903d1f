//! Standard gRPC health: the empty service is the node, and each component is its own.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use tonic::Status;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::ServiceExt;
use weavelet_wire::external::service_name;
use weavelet_wire::handshake::State;

use super::connections::Presence;
use super::{Client, MAX_PROTOBUF, Request, Response};
use crate::node::Node;

pub(super) async fn serve(node: Arc<Node>, request: Request, client: &Client) -> Response {
    let server = HealthServer::new(Service { node, presence: client.presence.clone() });
    let Ok(response) = server.max_decoding_message_size(MAX_PROTOBUF).oneshot(request).await;
    response
}

struct Service {
    node: Arc<Node>,
    presence: Presence,
}

fn status(node: &Node, service: &str) -> ServingStatus {
    let is_it = |id: usize| service_name(&node.assembly.manifest.components[id].name) == service;
    let component = || node.components().find(|unit| is_it(unit.id)).map(|unit| unit.state());
    match if service.is_empty() { Some(node.state()) } else { component() } {
        Some(State::Ready) => ServingStatus::Serving,
        Some(_) => ServingStatus::NotServing,
        None => ServingStatus::ServiceUnknown,
    }
}

#[async_trait::async_trait]
impl Health for Service {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<HealthCheckResponse>, Status> {
        let _active = self.presence.active();
        match status(&self.node, &request.get_ref().service) {
            ServingStatus::ServiceUnknown => {
                Err(Status::not_found("this node has no such service"))
            }
            status => Ok(HealthCheckResponse { status: status.into() }.into()),
        }
    }

    async fn watch(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<Self::WatchStream>, Status> {
        let watched =
            (Arc::clone(&self.node), request.into_inner().service, self.presence.active());
        let changes = stream::unfold((watched, None), async |(watched, last)| {
            let (node, service, _) = &watched;
            loop {
                let seen = node.progress.read(|progress| progress.version);
                match status(node, service) {
                    now if Some(now) == last => {
                        node.progress.until(|progress| progress.version != seen).await
                    }
                    now => {
                        return Some((
                            Ok(HealthCheckResponse { status: now.into() }),
                            (watched, Some(now)),
                        ));
                    }
                }
            }
        });
        Ok(tonic::Response::new(Box::pin(changes)))
    }
}

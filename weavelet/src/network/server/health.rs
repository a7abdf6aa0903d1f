//! Standard gRPC health: the empty service is the node, and each component is its own.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use tonic::Status;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::ServiceExt;
use weavelet_wire::operator::external::service_name;
use weavelet_wire::peer::handshake::State;

use super::connections::Activity;
use super::{Client, HttpRequest, HttpResponse, MAX_PROTOBUF};
use crate::node::Node;

pub(super) async fn serve(node: Arc<Node>, request: HttpRequest, client: &Client) -> HttpResponse {
    let server = HealthServer::new(Service { node, activity: client.activity.clone() });
    let Ok(response) = server.max_decoding_message_size(MAX_PROTOBUF).oneshot(request).await;
    response
}

struct Service {
    node: Arc<Node>,
    activity: Activity,
}

fn status(node: &Node, service: &str) -> ServingStatus {
    let is_it = |id: usize| service_name(node.graph.full_name(id)) == service;
    let component = || node.graph.components().find(|part| is_it(part.id)).map(|part| part.state());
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
        let _active = self.activity.begin_request();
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
            (Arc::clone(&self.node), request.into_inner().service, self.activity.begin_request());
        let changes = stream::unfold((watched, None), async |(watched, last)| {
            let (node, service, _) = &watched;
            loop {
                let seen = node.progress.version();
                match status(node, service) {
                    now if Some(now) == last => node.progress.changed_since(seen).await,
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

//! The `admin` address: read-only HTTP, for probes and for Prometheus.

use std::convert::Infallible;
use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode, header};
use hyper_util::rt::TokioIo;
use weavelet_wire::operator::telemetry::prometheus_text;
use weavelet_wire::peer::handshake::State;
use weavelet_wire::transport::socket::Socket;

use super::{HttpRequest, connections};
use crate::listener::Acceptor;
use crate::network::ADDRESS_HEADER;
use crate::node::{Node, STUCK};
use crate::telemetry::metrics;

pub(crate) fn serve_admin(node: &Arc<Node>, acceptor: Arc<Acceptor>) {
    let own = Arc::clone(node);
    node.spawner.spawn_for_liveness(connections::accept_all(
        acceptor,
        None,
        move |socket, _, activity| {
            let node = Arc::clone(&own);
            let reached_at = match &socket {
                Socket::Left(tcp) => tcp.local_addr().ok().map(|local| local.ip().to_canonical()),
                Socket::Right(_) => None,
            };
            let service = hyper::service::service_fn(move |request| {
                let active = activity.begin_request();
                let node = Arc::clone(&node);
                async move {
                    let mut response = respond(&node, request).await;
                    if let Some(ip) = reached_at.and_then(|ip| ip.to_string().parse().ok()) {
                        response.headers_mut().insert(ADDRESS_HEADER, ip);
                    }
                    drop(active);
                    Ok::<_, Infallible>(response)
                }
            });
            async move {
                let mut builder = hyper::server::conn::http1::Builder::new();
                // An error here is the client's mistake, and is not worth logging.
                let _ = builder
                    .half_close(true)
                    .max_buf_size(16 << 10)
                    .serve_connection(TokioIo::new(socket), service)
                    .await;
            }
        },
    ));
}

async fn respond(node: &Node, request: HttpRequest) -> http::Response<String> {
    let (status, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, "read-only\n".to_owned())
        }
        "/metrics" => (StatusCode::OK, prometheus_text(&metrics::scrape().await)),
        "/healthz" | "/readyz" if node.blocked_for() > STUCK => {
            (StatusCode::SERVICE_UNAVAILABLE, "stuck\n".to_owned())
        }
        "/healthz" => (StatusCode::OK, "alive\n".to_owned()),
        "/readyz" => match node.state() {
            State::Ready if node.release.read(|release| release.is_in_doubt()) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "asking whether it has been replaced\n".to_owned(),
            ),
            State::Ready if request.uri().query() == Some("peers") && node.lacks_a_callee() => {
                (StatusCode::SERVICE_UNAVAILABLE, "not connected to all that it calls\n".to_owned())
            }
            State::Ready => (StatusCode::OK, "ready\n".to_owned()),
            state => (StatusCode::SERVICE_UNAVAILABLE, format!("{state}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".to_owned()),
    };
    let mut response = http::Response::new(body);
    *response.status_mut() = status;
    let text = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, text);
    response
}

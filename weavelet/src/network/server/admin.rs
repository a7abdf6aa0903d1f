//! The `admin` address: read-only HTTP, for probes and for Prometheus.

use std::convert::Infallible;
use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode, header};
use hyper_util::rt::TokioIo;
use weavelet_wire::handshake::State;
use weavelet_wire::telemetry::prometheus_text;

use super::{HttpRequest, connections};
use crate::component::Acceptor;
use crate::node::Node;
use crate::telemetry::metrics;

pub(crate) fn serve_admin(node: &Arc<Node>, acceptor: Arc<Acceptor>) {
    let own = Arc::clone(node);
    node.tasks.spawn(connections::accept_all(acceptor, move |socket, _, activity| {
        let node = Arc::clone(&own);
        let service = hyper::service::service_fn(move |request| {
            let _active = activity.begin_request();
            std::future::ready(Ok::<_, Infallible>(respond(&node, &request)))
        });
        async move {
            let mut builder = hyper::server::conn::http1::Builder::new();
            // An error here is the client's mistake, and is not worth logging.
            let _ = builder
                .max_buf_size(16 << 10)
                .serve_connection(TokioIo::new(socket), service)
                .await;
        }
    }));
}

fn respond(node: &Node, request: &HttpRequest) -> http::Response<String> {
    let (status, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, "read-only\n".to_owned())
        }
        "/metrics" => (StatusCode::OK, prometheus_text(&metrics::snapshot())),
        "/healthz" => (StatusCode::OK, "alive\n".to_owned()),
        "/readyz" => match node.state() {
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

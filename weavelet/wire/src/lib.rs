//! What Weaver's nodes and its CLI share on the network.
//!
//! A node's address speaks gRPC. Calls between nodes are [`stream`] frames on one long-lived
//! bidirectional RPC, with arguments in the [`codec`]; the CLI makes unary [`control`] requests.
//!
//! Apps depend on `weavelet`, not on this crate, whose API is not stable.

pub mod codec;
pub mod control;
pub mod crew;
pub mod dial;
pub mod external;
pub mod grpc;
pub mod handshake;
pub mod resolve;
pub mod stream;
pub mod telemetry;
pub mod tls;

/// The innermost cause of an error. hyper and tonic wrap it in layers that say less.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    let text = match root.downcast_ref::<tonic::Status>() {
        Some(status) if !status.message().is_empty() => status.message().to_owned(),
        // rustls says this at length, with a link to its manual.
        _ if root.to_string().contains("close_notify") => {
            "the peer closed the connection".to_owned()
        }
        _ => root.to_string(),
    };
    weaver_topology::printable(&text)
}

//! What Weaver's nodes and its CLI share on the network.
//!
//! A node's address speaks gRPC. Calls between nodes are [`stream`] frames on one long-lived
//! bidirectional RPC, with arguments in the [`codec`]; the CLI makes unary [`control`] requests.
//! Beside each stream of calls, a node keeps a [`pulse`] connection.
//!
//! Apps depend on `weavelet`, not on this crate, whose API is not stable.

mod cause;
pub mod codec;
pub mod control;
pub mod dial;
pub mod executor;
pub mod external;
pub mod grpc;
pub mod handshake;
pub mod pulse;
pub mod resolve;
pub mod rollout;
pub mod status_line;
pub mod stream;
pub mod telemetry;
pub mod tls;

pub use cause::{is_tls_refusal, root_cause};

//! What Weaver's nodes and its CLI share on the network.
//!
//! A node's address speaks gRPC, in which the CLI makes unary [`control`] requests. Calls between
//! nodes are a [`stream`] of frames, with arguments in the [`codec`]. A [`preface`] other than that of
//! HTTP/2 begins a connection for such frames alone, or for a [`pulse`].
//!
//! Apps depend on `weavelet`, not on this crate, whose API is not stable.

mod cause;
pub mod codec;
pub mod control;
pub mod crypto;
pub mod descriptors;
pub mod dial;
pub mod executor;
pub mod external;
pub mod grpc;
pub mod handshake;
pub mod https;
pub mod lifetime;
pub mod pem;
pub mod preface;
pub mod pulse;
mod random;
mod reload;
pub mod resolve;
pub mod rollout;
pub mod routing;
pub mod same_host;
pub mod signals;
pub mod socket;
pub mod stream;
pub mod telemetry;
pub mod tls;

pub use cause::{is_tls_refusal, root_cause};
pub use random::unique_id;

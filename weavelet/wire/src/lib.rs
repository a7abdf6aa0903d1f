//! What Weaver's nodes and its CLI share on the network.
//!
//! A node's address speaks gRPC, in which the [`operator`] asks it things. A [`peer`] begins its
//! connections with another preface, and sends frames whose arguments are in the [`codec`].
//!
//! Apps depend on `weavelet`, not on this crate, whose API is not stable.

// The layers, from the bottom up. Each uses only those before it.
pub mod os;

pub mod codec;

pub mod transport;

pub mod peer;

pub mod operator;

pub use os::random::unique_id;
pub use transport::cause::{is_tls_refusal, root_cause};

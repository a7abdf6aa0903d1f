//! How bytes get from one process to another: names, sockets, TLS and HTTP.

pub mod acme;
pub(crate) mod cause;
pub mod crypto;
pub mod dial;
pub mod executor;
pub mod grpc;
pub mod http1;
pub mod https;
pub mod lifetime;
pub mod pem;
pub mod resolve;
pub mod same_host;
pub mod socket;
pub mod tls;

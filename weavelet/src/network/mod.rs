//! The two ends of a connection between nodes: [`peers`] calls, and [`server`] answers.

mod hold;
pub(crate) mod peers;
pub(crate) mod server;
mod streams;

/// In each response of `admin`: the IP address at which the node was reached.
const ADDRESS_HEADER: &str = "weaver-address";

//! The two ends of a connection between nodes: [`peers`] calls, and [`server`] answers.

pub(crate) mod peers;
pub(crate) mod server;
mod streams;

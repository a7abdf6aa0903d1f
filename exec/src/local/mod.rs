//! Nodes that run for as long as the command does, here or over ssh.

pub(crate) mod over_ssh;
pub(crate) mod processes;
pub(crate) mod runs;
pub(crate) mod sockets;
pub(crate) mod supervisor;

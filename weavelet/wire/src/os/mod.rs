//! What a process needs of its system: signals, descriptors, files that change, and output.

pub mod backlog;
pub mod descriptors;
pub(crate) mod random;
pub(crate) mod reload;
pub mod signals;

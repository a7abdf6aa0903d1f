//! Where components should run, by the traffic between them.

pub(crate) mod moves;
pub(crate) mod rewrite;

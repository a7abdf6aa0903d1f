//! What the CLI and outside clients ask, and what a node answers.

pub mod control;
pub mod external;
pub mod rollout;
pub mod telemetry;

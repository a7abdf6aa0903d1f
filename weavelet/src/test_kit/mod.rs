//! What an app's tests use: the three runners, and the simulation.

mod blueprint;
#[cfg(feature = "simulation")]
pub mod simulation;
pub mod testing;

//! The decisions about a call: who takes it, whether it is admitted, and whether it is sent again.
//!
//! Nothing here has a socket, a task or a clock. Where time matters, it is an argument. Real nodes
//! and the simulation therefore run the same code, and its tests need not wait.

mod admission;
mod balance;
mod circuit;
pub(crate) mod lease;
mod overload;
mod rate;
mod restarts;
mod retry;

pub(crate) use admission::{Budget, Limit, Permit, Refusal, Reservation, StreamPermit, admit};
pub(crate) use balance::{
    Balancer, Candidate, Change, Demand, Ending, Preference, RoutingId, Sample, Symptom,
};
pub(crate) use circuit::Circuit;
pub(crate) use overload::{Allowance, Entry, Overload, Shift};
pub(crate) use rate::Rate;
pub(crate) use restarts::Restarts;
pub(crate) use retry::{AttemptError, RetryBudget};

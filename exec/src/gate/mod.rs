//! What rollouts on hosts and on Kubernetes share: the judge of a new release, and the rules of a run.

pub(crate) mod check;
mod errors;
pub(crate) mod evidence;
mod loss;
mod options;
mod pace;
mod run;

pub(crate) use loss::{Loss, Losses};
pub(crate) use options::{Options, Strategy};
pub(crate) use run::Run;

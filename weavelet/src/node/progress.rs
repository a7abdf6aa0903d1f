//! How far a node has come between its start and its stop.

use tokio::time::Instant;
use weavelet_wire::peer::handshake::State;

use super::HostedPart;
use crate::Result;
use crate::base::watched::Watched;

#[derive(Default)]
pub(crate) struct Progress(Watched<Milestones>);

#[derive(Default)]
struct Milestones {
    /// Rises whenever the state of the node or of a component changes.
    version: u64,
    started: bool,
    draining: bool,
    /// When the stop must be over, once it has been cut short.
    overtime_ends: Option<Instant>,
    /// Set when `Main::run` has returned, or any `run` has failed.
    ended: Option<Result<()>>,
}

impl Progress {
    /// A number that stays the same until some state changes.
    pub(crate) fn version(&self) -> u64 {
        self.0.read(|now| now.version)
    }

    pub(crate) async fn changed_since(&self, version: u64) {
        self.0.until(|now| now.version != version).await;
    }

    /// Changes a component's state. Once the node drains, nothing makes one ready again.
    pub(super) fn publish(&self, part: &HostedPart, state: State) {
        self.0.change(|now| {
            if !now.draining || matches!(state, State::Finishing | State::Draining) {
                part.callee.intake.set_state(state);
                now.version += 1;
            }
        });
    }

    /// Has those who wait for a change of state look again.
    pub(super) fn announce(&self) {
        self.0.change(|now| now.version += 1);
    }

    /// From now on, a component's `run` begins as soon as it has started.
    pub(crate) fn set_started(&self) {
        self.0.change(|now| (now.started, now.version) = (true, now.version + 1));
    }

    pub(super) fn has_started(&self) -> bool {
        self.0.read(|now| now.started)
    }

    pub(super) async fn started(&self) {
        self.0.until(|now| now.started).await;
    }

    pub(super) fn set_draining(&self) {
        self.0.change(|now| now.draining = true);
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.0.read(|now| now.draining)
    }

    pub(super) fn begin_overtime(&self, ends: Instant) {
        self.0.change(|now| now.overtime_ends = Some(ends));
    }

    /// Waits until the stop has been cut short, and then for this share of the time that is left.
    pub(super) async fn overtime(&self, share: f32) {
        let ends = self.0.wait(|now| now.overtime_ends).await;
        tokio::time::sleep(ends.duration_since(Instant::now()).mul_f32(share)).await;
    }

    /// Records the result of a `run` that ends the node.
    pub(super) fn end(&self, result: Result<()>) {
        self.0.change(|now| match (&now.ended, result) {
            // The first failure is the node's, and is logged as it exits.
            (Some(Err(_)), Err(later)) => tracing::error!("{later}"),
            (Some(Err(_)), Ok(())) => {}
            (_, result) => now.ended = Some(result),
        });
    }

    /// Waits until `Main::run` has returned, or any `run` has failed.
    pub(crate) async fn ended(&self) {
        self.0.until(|now| now.ended.is_some()).await;
    }

    /// How the node has ended, if it has.
    pub(crate) fn ending(&self) -> Option<Result<()>> {
        self.0.read(|now| now.ended.clone())
    }
}

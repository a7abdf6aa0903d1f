//! The two kinds of step.

use serde::{Deserialize, Serialize};
use weavelet::{RemoteError, async_trait};

#[derive(Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum StepError {
    #[error("{0} belongs to the other step")]
    WrongParity(u64),
    #[error("the step after {0} does not fit in 64 bits")]
    Overflow(u64),
    #[error(transparent)]
    Remote(#[from] RemoteError),
}

#[weavelet::interface]
pub(crate) trait Odd {
    /// 3x + 1.
    #[weavelet(retry)]
    async fn step(&self, x: u64) -> Result<u64, StepError>;
}

#[weavelet::interface]
pub(crate) trait Even {
    /// x / 2.
    #[weavelet(retry)]
    async fn step(&self, x: u64) -> Result<u64, StepError>;
}

#[derive(Default)]
pub(crate) struct Tripler;

#[weavelet::component(Odd)]
impl Tripler {}

#[async_trait]
impl Odd for Tripler {
    async fn step(&self, x: u64) -> Result<u64, StepError> {
        if x.is_multiple_of(2) {
            return Err(StepError::WrongParity(x));
        }
        x.checked_mul(3).and_then(|tripled| tripled.checked_add(1)).ok_or(StepError::Overflow(x))
    }
}

#[derive(Default)]
pub(crate) struct Halver;

#[weavelet::component(Even)]
impl Halver {}

#[async_trait]
impl Even for Halver {
    async fn step(&self, x: u64) -> Result<u64, StepError> {
        if x.is_multiple_of(2) { Ok(x / 2) } else { Err(StepError::WrongParity(x)) }
    }
}

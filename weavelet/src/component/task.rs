//! What a task is given by the operator.

use std::ops::Deref;

/// The words after `--` in `weaver task CONFIG TOPOLOGY NAME -- ARGS`. Only a
/// [task](crate::App::task) can take it.
#[derive(Clone, Debug, Default)]
pub struct TaskArgs(Vec<String>);

impl Deref for TaskArgs {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}

/// For calling a task's function by hand.
impl From<Vec<String>> for TaskArgs {
    fn from(words: Vec<String>) -> Self {
        Self(words)
    }
}

//! How a command fails: with a report of bad configuration, or with an exit code of its choice.

use anyhow::Result;
use weaver_topology::{Problem, Report};

/// A failure that has been shown already, and its exit code.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub(crate) struct Exit(pub(crate) u8);

/// Fails with the report if it has errors, and otherwise shows its warnings.
pub(crate) fn checked<T>(read: impl FnOnce(&mut Report) -> Option<T>) -> Result<T> {
    let mut report = Report::default();
    match read(&mut report) {
        Some(value) if !report.has_errors() => {
            report.print();
            Ok(value)
        }
        _ => Err(report.into()),
    }
}

/// A bad configuration that belongs to no line of a file.
pub(crate) fn mistake(cause: impl Into<String>, remedy: impl Into<String>) -> anyhow::Error {
    Report::from(Problem::error(cause, remedy)).into()
}

//! Mistakes, collected so that all are shown at once.

mod invalid;
mod render;
mod suggestion;

use serde::{Deserialize, Serialize};

pub use invalid::Invalid;
pub use suggestion::suggest;

/// Whether a problem stops a deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Nothing may start.
    Error,
    /// Legal, but probably not what was meant.
    Warning,
}

/// The line of a file that a problem points at, with any secret already hidden.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Excerpt {
    pub(crate) file: String,
    pub(crate) line: usize,
    pub(crate) column: usize,
    pub(crate) text: String,
    /// The bytes of `text` to underline.
    pub(crate) mark: (usize, usize),
}

/// One mistake: its cause, its remedy and, if it is in a file, where.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// Whether it stops the deployment.
    pub severity: Severity,
    /// What is wrong.
    pub message: String,
    /// What to do about it.
    pub help: String,
    #[serde(flatten)]
    pub(crate) excerpt: Option<Box<Excerpt>>,
}

impl Problem {
    /// An error that belongs to no line of a file.
    pub fn error(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
            help: help.into(),
            excerpt: None,
        }
    }

    /// The same problem as a warning.
    #[must_use]
    pub fn warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }
}

/// Everything found wrong so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    problems: Vec<Problem>,
    errors: usize,
    warnings: usize,
}

impl Report {
    /// Past this many errors, and as many warnings, a report only counts.
    const KEPT: usize = 200;

    /// Records a problem.
    pub fn add(&mut self, problem: Problem) {
        let count = match problem.severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += 1;
        if *count <= Self::KEPT {
            self.problems.push(problem);
        }
    }

    /// Takes over the problems of another report.
    pub fn absorb(&mut self, other: Self) {
        let totals = (self.errors + other.errors, self.warnings + other.warnings);
        other.problems.into_iter().for_each(|problem| self.add(problem));
        (self.errors, self.warnings) = totals;
    }

    /// Whether nothing may start.
    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    /// Whether there is nothing to show.
    pub fn is_empty(&self) -> bool {
        self.problems.is_empty()
    }

    /// Whether so many errors are known that looking for more is wasted work.
    pub(crate) fn is_full(&self) -> bool {
        self.errors >= Self::KEPT
    }

    /// The problems in reading order: by file, then by line.
    pub fn problems(&self) -> Vec<&Problem> {
        let mut problems: Vec<&Problem> = self.problems.iter().collect();
        problems.sort_by_key(|p| p.excerpt.as_ref().map(|at| (&at.file, at.line, at.column)));
        problems
    }
}

impl From<Problem> for Report {
    fn from(problem: Problem) -> Self {
        let mut report = Self::default();
        report.add(problem);
        report
    }
}

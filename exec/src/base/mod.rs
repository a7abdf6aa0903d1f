//! What every command needs: errors, files, output, a runtime, and quoting for a shell.

#[macro_use]
pub(crate) mod output;

pub(crate) mod error;
pub(crate) mod file;
pub(crate) mod runtime;
pub(crate) mod shell;

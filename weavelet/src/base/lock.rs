//! Locks that let only one process do something.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use crate::{Error, Result};

/// Waits for a lock on this host. It lasts as long as the file is open, so a crash frees it.
///
/// `name` says in the log what is waiting.
pub(crate) async fn acquire(path: &Path, name: &str) -> Result<File> {
    let failed = |error| Error::from(error).context(format_args!("cannot lock {}", path.display()));
    let file = File::create(path).map_err(failed)?;
    let mut has_logged = false;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(TryLockError::WouldBlock) => {}
        }
        if !std::mem::replace(&mut has_logged, true) {
            tracing::info!("`{name}` will run once another process lets go of {}", path.display());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Runs a command that ends once it has a lock beyond this host, with `name` as its last argument.
pub(crate) async fn pass_guard(command: &[String], name: &str) -> Result<()> {
    let [program, arguments @ ..] = command else { return Ok(()) };
    let mut command = tokio::process::Command::new(program);
    let ended =
        command.args(arguments).arg(name).stdin(Stdio::null()).kill_on_drop(true).status().await;
    match ended.map_err(|error| Error::from(error).context(format_args!("cannot run {program}")))? {
        status if status.success() => Ok(()),
        status => Err(Error::msg(format_args!("its lock was refused ({status})"))),
    }
}

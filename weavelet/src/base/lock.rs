//! Locks that let only one process do something.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use crate::{Error, Result};

/// Whom a lock keeps out.
#[derive(Clone, Copy)]
pub(crate) enum Excludes {
    All,
    /// Only those who exclude all. Among the others a lease decides, which must pass on even if its holder is frozen.
    Unleased,
}

/// Waits for a lock on this host. It lasts as long as the file is open, so a crash frees it.
///
/// `name` says in the log what is waiting.
pub(crate) async fn acquire(path: &Path, name: &str, excludes: Excludes) -> Result<File> {
    let failed = |error| Error::from(error).context(format_args!("cannot lock {}", path.display()));
    let file = File::create(path).map_err(failed)?;
    let mut has_logged = false;
    loop {
        let tried = match excludes {
            Excludes::All => file.try_lock(),
            Excludes::Unleased => file.try_lock_shared(),
        };
        match tried {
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

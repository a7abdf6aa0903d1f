//! A lock that lets only one process on a host do something.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::{Error, Result};

/// Waits for the lock. It lasts as long as the file is open, so a crash frees it.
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

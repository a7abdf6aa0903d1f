//! `weaver exec` needs no async runtime, so each command that does starts its own.

use anyhow::Result;

pub(crate) fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(future)
}

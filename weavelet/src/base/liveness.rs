//! A thread that runs none of the app's code, so that a busy node can still say that it is alive.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle};

static RUNTIME: LazyLock<Option<Handle>> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().ok()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name("weavelet-alive".to_owned());
    thread.spawn(move || runtime.block_on(std::future::pending::<()>())).ok()?;
    Some(handle)
});

/// The thread's runtime. A process that cannot have another thread makes do with the app's.
pub(crate) fn runtime() -> Handle {
    RUNTIME.clone().unwrap_or_else(Handle::current)
}

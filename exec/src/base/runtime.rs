//! `weaver exec` needs no async runtime, so each command that does starts its own.

use anyhow::Result;
use tokio::sync::mpsc;

pub(crate) fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    new()?.block_on(future)
}

pub(crate) fn new() -> std::io::Result<tokio::runtime::Runtime> {
    weavelet_wire::os::descriptors::raise_limit();
    // The worker keeps connections alive while a command is held up by a slow reader of its output.
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()
}

/// Runs work that others depend on: it hears of signals, and never waits for its output to be read.
pub(crate) fn attend<T>(work: impl AsyncFnOnce(&mut StopRequests) -> Result<T>) -> Result<T> {
    let signals = weavelet_wire::os::signals::stop_requests()?;
    let (sender, stop_requests) = mpsc::channel(2);
    std::thread::spawn(move || {
        // Once the work is done, only its output can be holding the process up.
        if signals.map(drop).try_for_each(|()| sender.blocking_send(())).is_err() {
            std::process::exit(1);
        }
    });
    super::output::without_blocking(|| {
        block_on(work(&mut StopRequests { signals: stop_requests, has_come: false }))
    })
}

/// The operator's requests to stop. The first asks for good order, and the second for haste.
pub(crate) struct StopRequests {
    signals: mpsc::Receiver<()>,
    has_come: bool,
}

impl StopRequests {
    pub(crate) async fn next(&mut self) {
        self.signals.recv().await;
        self.has_come = true;
    }

    /// Whether [`next`](Self::next) has ever ended.
    pub(crate) fn has_come(&self) -> bool {
        self.has_come
    }
}

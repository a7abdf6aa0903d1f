//! Keeps a node that is stopping until its answers to an outside client have had time to leave.

use std::sync::OnceLock;
use std::time::Duration;

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use weavelet_wire::transport::executor::Executor;

use super::Server;

/// How long a client has to read its last answer, unless it hangs up before.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(300);

/// The answers of one connection. They share one wait, so that no call has to set a timer.
#[derive(Default)]
pub(super) struct Answers(OnceLock<TaskTracker>);

impl Answers {
    /// Counts an answer as unwritten until the result is dropped.
    pub(super) fn begin(&self, server: &Server, connection: &Executor) -> TaskTrackerToken {
        let watch = || {
            let unwritten = TaskTracker::new();
            let closing = server.closing.clone();
            let own = unwritten.clone();
            connection.spawn(server.streams.track_future(async move {
                closing.cancelled().await;
                own.close();
                own.wait().await;
                tokio::time::sleep(FLUSH_TIMEOUT).await;
            }));
            unwritten
        };
        self.0.get_or_init(watch).token()
    }
}

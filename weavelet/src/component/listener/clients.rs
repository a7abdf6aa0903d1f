//! The open connections of all listeners, so that the idle ones can make room.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;
use weavelet_wire::rollout::Served;

use super::follow::{Awaited, Follower, Speaks};

/// A client that has been silent for less than this may have a request on its way.
pub(super) const LEAST_SILENCE: Duration = Duration::from_secs(1);
/// Looking at every connection is slow, so it is not done for each new one.
const BETWEEN_SWEEPS: Duration = Duration::from_millis(20);

/// Descriptors are the whole process's, and so is this.
static ALL: LazyLock<Mutex<FxHashMap<u64, Arc<Client>>>> = LazyLock::new(Mutex::default);

/// What others may know of a connection.
pub(super) struct Client {
    /// The figures of its listener.
    served: Arc<Mutex<Served>>,
    pub(super) follower: Mutex<Follower>,
    /// Whether the server has found nothing to read, and has nothing left to write.
    pub(super) is_server_waiting: AtomicBool,
    /// Ends the connection.
    pub(super) cut_off: CancellationToken,
}

/// Keeps a client listed.
pub(super) struct Listed {
    id: u64,
    pub(super) client: Arc<Client>,
}

impl Listed {
    pub(super) fn new(
        speaks: Speaks,
        served: &Arc<Mutex<Served>>,
        cut_off: CancellationToken,
    ) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        // A quarter of the descriptors is left for the app's files and its own connections.
        static MOST: LazyLock<u64> =
            LazyLock::new(|| getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4 * 3);
        let client = Arc::new(Client {
            served: Arc::clone(served),
            follower: Mutex::new(Follower::new(speaks, Arc::clone(served), Instant::now())),
            is_server_waiting: AtomicBool::new(false),
            cut_off,
        });
        let id = LAST_ID.fetch_add(1, Relaxed);
        let count = {
            let mut all = ALL.lock();
            all.insert(id, Arc::clone(&client));
            all.len() as u64
        };
        if count > *MOST {
            make_room();
        }
        Self { id, client }
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        ALL.lock().remove(&self.id);
        self.client.follower.lock().end(std::thread::panicking(), Instant::now());
    }
}

impl Client {
    /// What it has kept the server waiting for, if it has for a while, and since when.
    fn silence(&self) -> Option<(Awaited, Instant)> {
        let awaited = self.follower.lock().awaited();
        awaited.filter(|(_, since)| {
            self.is_server_waiting.load(Relaxed) && since.elapsed() >= LEAST_SILENCE
        })
    }
}

fn of_listener(served: &Arc<Mutex<Served>>) -> Vec<Arc<Client>> {
    ALL.lock().values().filter(|client| Arc::ptr_eq(&client.served, served)).cloned().collect()
}

/// Closes the eighth of the connections that have been silent for longest, as far as they are silent.
pub(super) fn make_room() {
    static LAST_SWEEP: Mutex<Option<Instant>> = Mutex::new(None);
    let all = {
        let mut last = LAST_SWEEP.lock();
        if last.is_some_and(|last| last.elapsed() < BETWEEN_SWEEPS) {
            return;
        }
        *last = Some(Instant::now());
        Vec::from_iter(ALL.lock().values().cloned())
    };
    let mut silent =
        Vec::from_iter(all.iter().filter_map(|client| Some((client.silence()?.1, client))));
    silent.sort_unstable_by_key(|&(since, _)| since);
    silent.iter().take(all.len().div_ceil(8)).for_each(|(_, client)| client.cut_off.cancel());
}

/// Closes a listener's connections that have no request under way. Returns whether it still has any at all.
pub(super) fn close_idle(served: &Arc<Mutex<Served>>) -> bool {
    let clients = of_listener(served);
    let is_idle = |client: &&Arc<Client>| {
        client.silence().is_some_and(|(awaited, _)| awaited != Awaited::Body)
    };
    clients.iter().filter(is_idle).for_each(|client| client.cut_off.cancel());
    !clients.is_empty()
}

/// A listener's figures, with the requests that are waiting now.
pub(super) fn figures(served: &Arc<Mutex<Served>>) -> Served {
    let mut figures = served.lock().clone();
    for client in of_listener(served) {
        client.follower.lock().add_waiting(&mut figures, Instant::now());
    }
    figures
}

//! The open connections of all listeners, so that the idle ones can make room.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::rollout::Served;

use super::follow::{Awaited, Follower, Speaks};

/// A client that has been silent for less than this may have a request on its way.
pub(super) const LEAST_SILENCE: Duration = Duration::from_secs(1);
/// A slow reader leaves the server unable to write for a long while, and yet is at work.
const LEAST_STALL: Duration = Duration::from_secs(30);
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
    /// Since when the server has been unable to write.
    pub(super) stalled_since: Mutex<Option<Instant>>,
    socket: RawFd,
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
        socket: RawFd,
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
            stalled_since: Mutex::new(None),
            socket,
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
            let least = if self.is_in_transit() { LEAST_STALL } else { LEAST_SILENCE };
            self.is_server_waiting.load(Relaxed) && since.elapsed() >= least
        })
    }

    /// Since when it has been silent or has read nothing, if that is long enough to close it for room.
    fn useless_since(&self) -> Option<Instant> {
        let stalled_since = *self.stalled_since.lock();
        let stalled_since = stalled_since.filter(|since| since.elapsed() >= LEAST_STALL);
        stalled_since.or_else(|| Some(self.silence()?.1))
    }

    /// Whether the kernel still holds a part of a response that closing the socket could lose.
    pub(super) fn is_in_transit(&self) -> bool {
        let mut unacknowledged: libc::c_int = 0;
        if self.follower.lock().is_http2() {
            #[expect(unsafe_code, reason = "no crate of ours wraps this request")]
            // SAFETY: It writes one `int`, or fails and writes nothing, whatever the descriptor is.
            unsafe {
                libc::ioctl(self.socket, libc::TIOCOUTQ, &raw mut unacknowledged);
            }
        }
        unacknowledged > 0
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
        Vec::from_iter(all.iter().filter_map(|client| Some((client.useless_since()?, client))));
    silent.sort_unstable_by_key(|&(since, _)| since);
    silent.iter().take(all.len().div_ceil(8)).for_each(|(_, client)| client.cut_off.cancel());
}

/// Closes a listener's connections that have no request under way. Returns whether it still has any at all.
pub(super) fn close_idle(served: &Arc<Mutex<Served>>) -> bool {
    let clients = of_listener(served);
    let is_idle = |client: &&Arc<Client>| {
        client
            .silence()
            .is_some_and(|(awaited, _)| matches!(awaited, Awaited::Head | Awaited::NextRequest))
            && !client.is_in_transit()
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

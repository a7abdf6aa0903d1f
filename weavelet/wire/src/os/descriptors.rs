//! Keeps a node's own sockets working when its app has used up the file descriptors.
//!
//! A few are held in reserve. One is closed just before the node needs it, and the reserve is filled
//! again before a listener of the app accepts.

use std::fs::File;
use std::io;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const RESERVE: usize = 24;

static SPARES: Mutex<Vec<File>> = Mutex::new(Vec::new());
static LACKING: AtomicUsize = AtomicUsize::new(0);

/// Raises the process's soft limit to its hard one.
pub fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    // If that is refused, the old limit holds.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Sets the reserve aside.
pub fn reserve() {
    let most = getrlimit(Resource::Nofile).current.map_or(RESERVE, |limit| limit as usize / 16);
    LACKING.store(RESERVE.min(most), Relaxed);
    refill();
}

/// Takes back as much of the reserve as there is room for.
pub fn refill() {
    if LACKING.load(Relaxed) > 0 {
        let mut spares = SPARES.lock();
        while LACKING.load(Relaxed) > 0
            && let Ok(spare) = File::open("/")
        {
            spares.push(spare);
            LACKING.fetch_sub(1, Relaxed);
        }
    }
}

fn is_exhausted<T>(result: &io::Result<T>) -> bool {
    result.as_ref().err().and_then(io::Error::raw_os_error) == Some(libc::EMFILE)
}

fn with_room<T>(work: impl FnOnce() -> T) -> T {
    let result = {
        // The lock keeps `refill` from taking the room.
        let mut spares = SPARES.lock();
        LACKING.fetch_add(usize::from(spares.pop().is_some()), Relaxed);
        work()
    };
    refill();
    result
}

/// Makes an attempt that needs a descriptor. If there is none, it makes another with one from the reserve.
pub fn with_reserve<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let first = attempt();
    if is_exhausted(&first) { with_room(attempt) } else { first }
}

/// The same for an attempt that may have to wait.
pub async fn with_reserve_async<T, F: Future<Output = io::Result<T>>>(
    attempt: impl Fn() -> F,
) -> io::Result<T> {
    let first = attempt().await;
    if !is_exhausted(&first) {
        return first;
    }
    let mut second = pin!(attempt());
    std::future::poll_fn(|cx| with_room(|| second.as_mut().poll(cx))).await
}

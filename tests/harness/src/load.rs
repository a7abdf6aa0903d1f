//! Steady requests in the background.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use crate::http::{self, Response};

/// Clients that make requests until this is dropped.
pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
}

/// Who makes the requests.
#[derive(Clone, Copy)]
pub struct Clients {
    /// How many there are.
    pub count: usize,
    /// After each request.
    pub pause: Duration,
    /// Whether each keeps its connection.
    pub keep_connections: bool,
}

impl Default for Clients {
    fn default() -> Self {
        Self { count: 4, pause: Duration::from_millis(10), keep_connections: false }
    }
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    begun: AtomicUsize,
    /// Each with the number of its request.
    outcomes: Mutex<Vec<(usize, Result<Response, String>)>>,
}

impl Load {
    /// Four clients that get `path`, in which `{n}` is the number of the request.
    pub fn start(address: &str, path: &str) -> Self {
        Self::of(Clients::default(), address, path)
    }

    /// The same, with other clients.
    pub fn of(clients: Clients, address: &str, path: &str) -> Self {
        Self::with(clients, || {
            let (address, path) = (address.to_owned(), path.to_owned());
            let mut kept = http::KeptConnection::default();
            move |n: usize| {
                let path = path.replace("{n}", &n.to_string());
                if clients.keep_connections {
                    kept.get(&address, &path)
                } else {
                    http::get(&address, &path)
                }
            }
        })
    }

    /// The same, where each client is a function that makes the request with a given number.
    pub fn with<F: FnMut(usize) -> std::io::Result<Response> + Send + 'static>(
        Clients { count, pause, .. }: Clients,
        new_client: impl Fn() -> F,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let client = |_| {
            let (shared, mut request) = (Arc::clone(&shared), new_client());
            std::thread::spawn(move || {
                while !shared.stop.load(SeqCst) {
                    let n = shared.begun.fetch_add(1, SeqCst);
                    let outcome = request(n);
                    shared.outcomes.lock().push((n, outcome.map_err(|error| error.to_string())));
                    std::thread::sleep(pause);
                }
            })
        };
        let load = Self { clients: (0..count).map(client).collect(), shared };
        load.go_on(8);
        load
    }

    /// Waits until `requests` more have ended, and all that were under way.
    pub fn go_on(&self, requests: usize) {
        let goal = self.shared.begun.load(SeqCst) + requests;
        crate::eventually("the load has gone on", || {
            self.shared.outcomes.lock().iter().filter(|outcome| outcome.0 < goal).count() == goal
        });
    }

    /// Stops, and gives each request's number and outcome.
    pub fn outcomes(mut self) -> Vec<(usize, Result<Response, String>)> {
        self.go_on(8);
        self.shared.stop.store(true, SeqCst);
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        std::mem::take(&mut self.shared.outcomes.lock())
    }

    /// Stops, and asserts that no request has failed.
    #[track_caller]
    pub fn finish(self) -> Vec<Response> {
        let outcomes = self.outcomes();
        let failed: Vec<_> = outcomes
            .iter()
            .filter(|(_, outcome)| !outcome.as_ref().is_ok_and(|response| response.status == 200))
            .collect();
        assert!(
            failed.is_empty(),
            "{} of {} requests failed, first {:?}",
            failed.len(),
            outcomes.len(),
            failed[0]
        );
        outcomes.into_iter().flat_map(|outcome| outcome.1).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

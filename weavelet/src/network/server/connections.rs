//! Accepts connections, and bounds what unknown clients can hold.
//!
//! A connection is idle unless a request that was understood and allowed is under way on it. Idle
//! ones are closed after a while, and the oldest make room for new ones, so that no number of them
//! keeps a peer out.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use weavelet_wire::transport::same_host;
use weavelet_wire::transport::socket::Socket;

use crate::base::watched::Watched;
use crate::listener::Acceptor;
use crate::telemetry::logs::warn_once;

const MAX_IDLE: usize = 256;
const MAX_CONNECTIONS: usize = 8192;
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// For a request that was already on its way when its client was told to go.
const GRACE: Duration = Duration::from_secs(1);

/// The idle connections, oldest first.
#[derive(Default)]
struct Idle {
    connections: BTreeMap<u64, CancellationToken>,
    last_turn: u64,
}

impl Idle {
    fn evict_oldest(&mut self) {
        if let Some((_, evict)) = self.connections.pop_first() {
            evict.cancel();
        }
    }
}

/// The requests on one connection.
#[derive(Clone, Default)]
pub(super) struct Activity(Arc<Watched<Requests>>);

#[derive(Default)]
struct Requests {
    begun: u64,
    ended: u64,
    is_dismissed: bool,
}

/// Keeps a connection from counting as idle.
pub(super) struct ActiveRequest(Activity);

impl Activity {
    pub(super) fn begin_request(&self) -> ActiveRequest {
        self.0.change(|requests| requests.begun += 1);
        ActiveRequest(self.clone())
    }

    /// Ends when the client should be told to make no more requests.
    pub(super) async fn dismissed(&self) {
        self.0.until(|requests| requests.is_dismissed).await;
    }

    /// Ends when the connection has been idle for too long, or must make room.
    async fn idle_for_too_long(&self, idle: &Mutex<Idle>, most_idle: usize) {
        struct Listed<'a>(&'a Mutex<Idle>, u64);
        impl Drop for Listed<'_> {
            fn drop(&mut self) {
                self.0.lock().connections.remove(&self.1);
            }
        }
        let mut seen = 0;
        let mut patience = IDLE_TIMEOUT;
        loop {
            let evict = CancellationToken::new();
            let listed = {
                let mut all = idle.lock();
                if all.connections.len() >= most_idle {
                    all.evict_oldest();
                }
                all.last_turn += 1;
                let turn = all.last_turn;
                all.connections.insert(turn, evict.clone());
                Listed(idle, turn)
            };
            tokio::select! {
                biased;
                () = self.0.until(|requests| requests.begun > seen) => drop(listed),
                evicted = tokio::time::timeout(patience, evict.cancelled()) => {
                    let was_dismissed = self.0.change(|requests| std::mem::replace(&mut requests.is_dismissed, true));
                    if evicted.is_ok() || was_dismissed {
                        // The connection gets one more turn, in which it can send GOAWAY.
                        return tokio::task::yield_now().await;
                    }
                    patience = GRACE;
                    continue;
                }
            }
            seen = self
                .0
                .wait(|requests| (requests.begun == requests.ended).then_some(requests.begun))
                .await;
        }
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        self.0.0.change(|requests| requests.ended += 1);
    }
}

/// With an `incarnation`, it also accepts these users from the [`same_host`]. Dropping the future closes every
/// connection.
pub(super) async fn accept_all<Served>(
    acceptor: Arc<Acceptor>,
    incarnation: Option<(u64, same_host::Users)>,
    serve: impl Fn(Socket, SocketAddr, Activity) -> Served,
) where
    Served: Future<Output = ()> + Send + 'static,
{
    // Most descriptors are left for the app, and for this node's own connections.
    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    let most_idle =
        descriptors.map_or(MAX_IDLE, |limit| (limit / 4).clamp(4, MAX_IDLE as u64) as usize);
    let idle = Arc::new(Mutex::new(Idle::default()));
    let mut connections = JoinSet::new();
    let unix = incarnation
        .and_then(|(id, users)| same_host::Listener::bind(id, acceptor.address.port(), users).ok());
    let make_room = || idle.lock().evict_oldest();
    while let Some((socket, address)) = tokio::select! {
        accepted = acceptor.accept_own(make_room) => accepted.map(|(tcp, from)| (Socket::Left(tcp), from)),
        socket = accept_unix(unix.as_ref(), make_room) => Some((socket, (Ipv4Addr::LOCALHOST, 0).into())),
    } {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            warn_once(format!("refused a connection: {MAX_CONNECTIONS} are open"), Some(address));
            continue;
        }
        let activity = Activity::default();
        let idle = Arc::clone(&idle);
        let served = serve(socket, address, activity.clone());
        let connection = async move {
            tokio::select! {
                biased;
                () = served => {}
                () = activity.idle_for_too_long(&idle, most_idle) => {}
            }
        };
        connections.spawn(connection.boxed());
        // Lets the new task evict an old one before the next is accepted.
        tokio::task::yield_now().await;
    }
    while connections.join_next().await.is_some() {}
}

async fn accept_unix(listener: Option<&same_host::Listener>, make_room: impl Fn()) -> Socket {
    let Some(listener) = listener else { return std::future::pending().await };
    loop {
        match listener.accept().await {
            Ok(socket) => return socket,
            Err(_) => make_room(),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

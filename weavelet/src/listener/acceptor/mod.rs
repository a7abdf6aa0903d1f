//! The runtime's side of a listening socket, which it can pause and close.

mod entrance;

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use weavelet_wire::operator::rollout::{Served, handoff};
use weavelet_wire::os::descriptors;
use weaver_topology::Limits;

use super::clients;
use super::kept::KeptConnections;
use crate::base::watched::Watched;

pub(crate) use entrance::Entrance;

const BACKLOG: i32 = 4096;
/// As many as the kernel queues for the socket itself.
const MAX_HANDED_IN: usize = BACKLOG as usize;
/// The pause before and between the probes that find out whether a silent client has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// Idle connections have made room by then, if there are any.
const LONGEST_SHORTAGE: Duration = Duration::from_secs(3);
/// How long a node that stops waits for a new client to speak. A lost packet can take most of this.
const FIRST_REQUEST: Duration = Duration::from_secs(2);

pub(super) type Accepted = (TcpStream, SocketAddr);

pub(crate) struct Acceptor {
    pub(crate) address: SocketAddr,
    pub(crate) entrance: Entrance,
    /// Whether another release may accept from the same socket.
    pub(super) is_shared: bool,
    pub(super) runtime: Handle,
    /// The tasks that stand between a client and the app, and what tells those of WebSockets to end.
    pub(super) relays: TaskTracker,
    pub(super) goodbye: CancellationToken,
    /// Why it cannot serve as the app has asked.
    failure: Watched<Option<String>>,
    state: Watched<SocketState>,
    last_accept: Mutex<Option<Instant>>,
    /// Counts the connections on which nothing has come yet.
    pub(super) unheard: TaskTracker,
    diversion: Mutex<Option<Diversion>>,
    /// Whether clients should connect anew, because another release takes some or all connections.
    is_yielding: AtomicBool,
    pub(crate) kept: KeptConnections,
    /// Ends the connections that are still open, where that is in the runtime's power.
    pub(super) cut_off: CancellationToken,
    pub(super) limits: Limits,
    pub(super) served: Arc<Mutex<Served>>,
    shortage: Mutex<Option<Shortage>>,
}

/// Failures to accept, with no success between them.
struct Shortage {
    first: Instant,
    last: Instant,
    cause: String,
}

struct SocketState {
    /// `None` once closed.
    socket: Option<Arc<TcpListener>>,
    /// True while another release, which shares the socket, is live.
    paused: bool,
    /// True while it does not listen, because its host has missed a rollout.
    is_given_up: bool,
    /// Connections that have passed the entrance. They are served even while it is paused.
    handed_in: VecDeque<Accepted>,
    /// How many are still in the entrance.
    entering: usize,
}

/// A share of the connections, which goes to another release.
pub(crate) struct Diversion {
    listener: String,
    percent: u8,
    socket: PathBuf,
    /// Grows by `percent` with each connection, and one that is diverted takes a hundred of it.
    due: u16,
}

impl Diversion {
    pub(crate) fn new(listener: &str, percent: u8, socket: PathBuf) -> Self {
        Self { listener: listener.to_owned(), percent, socket, due: 0 }
    }

    /// Whether the other release has taken `stream`. If it cannot, this one serves it.
    fn takes(&mut self, stream: &TcpStream) -> bool {
        self.due = self.due % 100 + u16::from(self.percent);
        self.due >= 100 && handoff::send(&self.socket, &self.listener, stream).is_ok()
    }
}

impl Acceptor {
    /// `is_live` is `None` for a socket that no other release shares.
    pub(crate) fn new(
        socket: TcpListener,
        is_live: Option<bool>,
        entrance: Entrance,
        limits: Limits,
    ) -> io::Result<Arc<Self>> {
        // Each connection inherits this.
        let probes =
            TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE).with_retries(4);
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        // A node that was replaced may have given the port up.
        SockRef::from(&socket).listen(BACKLOG)?;
        let paused = is_live == Some(false);
        Ok(Arc::new(Self {
            address: socket.local_addr()?,
            entrance,
            is_shared: is_live.is_some(),
            runtime: Handle::current(),
            relays: TaskTracker::new(),
            goodbye: CancellationToken::new(),
            failure: Watched::default(),
            state: Watched::new(SocketState {
                socket: Some(Arc::new(socket)),
                paused,
                is_given_up: false,
                handed_in: VecDeque::new(),
                entering: 0,
            }),
            last_accept: Mutex::new(None),
            unheard: TaskTracker::new(),
            diversion: Mutex::new(None),
            is_yielding: AtomicBool::new(paused),
            kept: KeptConnections::new(),
            cut_off: CancellationToken::new(),
            limits,
            served: Arc::default(),
            shortage: Mutex::new(None),
        }))
    }

    /// Leaves all connections to another release, or some, or none.
    pub(crate) fn yield_to_other(&self, paused: bool, diversion: Option<Diversion>) {
        self.is_yielding.store(paused || diversion.is_some(), Relaxed);
        *self.diversion.lock() = diversion;
        self.state.change(|state| state.paused = paused);
        self.entrance.redirect.iter().for_each(|redirect| redirect.yield_to_other(paused, None));
    }

    /// Has the system refuse new clients, though systemd holds the socket too, or take them again.
    pub(crate) fn give_up_port(&self, is_given_up: bool) {
        self.entrance.redirect.iter().for_each(|redirect| redirect.give_up_port(is_given_up));
        if self.state.read(|state| state.is_given_up == is_given_up) {
            return;
        }
        let changed = self.state.change(|state| {
            state.is_given_up = is_given_up;
            let Some(socket) = &mut state.socket else { return Ok(()) };
            if is_given_up {
                // On Linux it stays bound, and can listen again.
                return SockRef::from(&**socket).shutdown(Shutdown::Read);
            }
            SockRef::from(&**socket).listen(BACKLOG)?;
            // tokio takes a socket that has once been shut down to be ready for ever.
            let _entered = self.runtime.enter();
            *socket = Arc::new(TcpListener::from_std(socket.as_fd().try_clone_to_owned()?.into())?);
            Ok(())
        });
        changed.unwrap_or_else(|error| {
            tracing::warn!("cannot change the socket on {}: {error}", self.address)
        });
    }

    /// Takes a connection that another process has accepted.
    pub(crate) fn hand_in(self: &Arc<Self>, stream: std::net::TcpStream) -> io::Result<()> {
        // The other release may still serve plain HTTP on the port that this one redirects from.
        let port = stream.local_addr()?.port();
        let redirect = self.entrance.redirect.as_ref().filter(|plain| plain.address.port() == port);
        stream.set_nonblocking(true)?;
        let _entered = self.runtime.enter();
        let from = stream.peer_addr()?;
        redirect.unwrap_or(self).receive(TcpStream::from_std(stream)?, from)
    }

    pub(crate) fn close(&self) {
        self.entrance.redirect.iter().for_each(|redirect| redirect.close());
        self.kept.shed_for(Duration::MAX);
        self.state.change(|state| state.socket = None);
        // A server's own shutdown may wait for ever on a client that has sent half a head, or nothing.
        let served = Arc::clone(&self.served);
        self.runtime.spawn(async move {
            tokio::time::sleep(clients::LEAST_SILENCE).await;
            while clients::close_idle(&served) {
                tokio::time::sleep(clients::LEAST_SILENCE / 10).await;
            }
        });
    }

    pub(crate) fn close_connections(&self) {
        self.cut_off.cancel();
    }

    /// Closes the WebSockets, and waits a moment for all that is being relayed.
    pub(crate) async fn say_goodbye(&self) {
        self.goodbye.cancel();
        self.relays.close();
        // A client that reads nothing must not hold up the stop.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.relays.wait()).await;
    }

    pub(super) fn duplicate(&self) -> io::Result<std::net::TcpListener> {
        let socket = self.state.read(|state| state.socket.clone());
        let socket = socket.ok_or_else(|| io::Error::other("the node is stopping"))?;
        Ok(socket.as_fd().try_clone_to_owned()?.into())
    }

    pub(super) fn fail(&self, cause: String) {
        self.failure.change(|failure| *failure = Some(cause));
    }

    /// Ends with the cause if the app asks of it what it must not do.
    pub(crate) async fn failed(&self) -> String {
        self.failure.wait(Clone::clone).await
    }

    pub(super) fn plain_text_refusal(&self) -> String {
        format!(
            "the listener on {} has a certificate, but the app asks it for bare TCP; serve it with `axum::serve`, `Listener::serve_actix` or `Listener::connections`, or take `domains`, `cert` and `key` out of the topology",
            self.address
        )
    }

    /// As [`accept`](Self::accept), but fails the node if the listener must serve TLS.
    pub(super) async fn accept_plain(self: &Arc<Self>) -> Option<Accepted> {
        if self.entrance.certificate.is_some() {
            self.fail(self.plain_text_refusal());
            self.closed().await;
        }
        self.accept().await
    }

    pub(crate) fn figures(&self) -> Served {
        clients::figures(&self.served)
    }

    /// Why it cannot serve: it lacks its certificate, or has not been able to accept for a while.
    pub(crate) fn obstacle(&self) -> Option<String> {
        let is_lasting = |shortage: &&Shortage| {
            shortage.last - shortage.first > LONGEST_SHORTAGE
                && shortage.last.elapsed() < clients::LEAST_SILENCE
        };
        let shortage = self.shortage.lock();
        let shortage = shortage.as_ref().filter(is_lasting).map(|shortage| shortage.cause.clone());
        let is_given_up = self.state.read(|state| state.is_given_up);
        let replaced = is_given_up.then(|| "its release has been replaced".to_owned());
        replaced.or(shortage).or_else(|| self.entrance.lack())
    }

    fn note_shortage(&self, error: &io::Error) {
        let now = Instant::now();
        let shortage = &mut *self.shortage.lock();
        let ongoing =
            shortage.take().filter(|shortage| now - shortage.last < clients::LEAST_SILENCE);
        if ongoing.is_none() {
            crate::telemetry::logs::warn_once(
                format!("cannot accept on {}: {error}", self.address),
                None,
            );
        }
        let first = ongoing.map_or(now, |ongoing| ongoing.first);
        *shortage = Some(Shortage { first, last: now, cause: error.to_string() });
    }

    /// Whether a connection may be kept after the response that is being written.
    pub(super) fn lets_keep(&self) -> bool {
        !self.is_yielding.load(Relaxed) && self.kept.keep()
    }

    pub(super) async fn closed(&self) {
        self.state.until(|state| state.socket.is_none()).await;
    }

    /// Gives the last connections time to send their requests. A server that is shutting down closes
    /// any connection on which nothing has come yet.
    pub(crate) async fn wait_for_first_request(&self) {
        if let Some(redirect) = &self.entrance.redirect {
            Box::pin(redirect.wait_for_first_request()).await;
        }
        let Some(last_accept) = *self.last_accept.lock() else { return };
        // Of a bare socket that the app has taken, nothing is known but its age.
        tokio::time::sleep_until(last_accept + Duration::from_millis(250)).await;
        self.unheard.close();
        let patience = FIRST_REQUEST.min(self.limits.drain_timeout / 4);
        let _ = tokio::time::timeout_at(last_accept + patience, self.unheard.wait()).await;
    }

    /// The next connection for the app.
    pub(super) async fn accept(self: &Arc<Self>) -> Option<Accepted> {
        self.accept_for(Owner::App, clients::make_room).await
    }

    /// The next connection for the node itself. Calls `make_room` whenever the system lacks the
    /// resources for one.
    pub(crate) async fn accept_own(self: &Arc<Self>, make_room: impl Fn()) -> Option<Accepted> {
        self.accept_for(Owner::Node, make_room).await
    }

    async fn accept_for(self: &Arc<Self>, owner: Owner, make_room: impl Fn()) -> Option<Accepted> {
        loop {
            match self.next(owner).await? {
                Ok((stream, from)) => {
                    // This fails only if the client has gone, which the first read will show.
                    let _ = stream.set_nodelay(true);
                    *self.last_accept.lock() = Some(Instant::now());
                    *self.shortage.lock() = None;
                    return Some((stream, SocketAddr::new(from.ip().to_canonical(), from.port())));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.note_shortage(&error);
                    make_room();
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    /// The next connection that is this node's to serve.
    async fn next(self: &Arc<Self>, owner: Owner) -> Option<io::Result<Accepted>> {
        let is_open =
            |state: &SocketState| !state.paused && !state.is_given_up && state.socket.is_some();
        let is_over = |state: &SocketState| state.socket.is_none() && state.entering == 0;
        let has_handed_in = |state: &SocketState| !state.handed_in.is_empty();
        loop {
            self.state
                .until(|state| is_open(state) || is_over(state) || has_handed_in(state))
                .await;
            if self.state.read(has_handed_in) {
                match self.state.change(|state| state.handed_in.pop_front()) {
                    Some(accepted) => return Some(Ok(accepted)),
                    None => continue,
                }
            }
            let Some(socket) = self.state.read(|state| state.socket.clone()) else {
                if self.state.read(|state| is_over(state) && !has_handed_in(state)) {
                    return None;
                }
                continue;
            };
            let accepted = tokio::select! {
                biased;
                () = self.state.until(|state| !is_open(state) || has_handed_in(state)) => continue,
                accepted = owner.accept(&socket) => accepted,
            };
            if let (Ok((stream, _)), Some(diversion)) = (&accepted, self.diversion.lock().as_mut())
                && diversion.takes(stream)
            {
                continue;
            }
            match accepted {
                Ok((stream, from)) if self.entrance.options.is_proxy(from.ip()) => {
                    if self.receive(stream, from).is_err() {
                        let cause = "refused a client: too many are waiting to send their headers";
                        crate::telemetry::logs::warn_once(cause.to_owned(), Some(from));
                    }
                }
                accepted => return Some(accepted),
            }
        }
    }
}

/// Only the node's own sockets may use the reserve of descriptors.
#[derive(Clone, Copy)]
enum Owner {
    App,
    Node,
}

impl Owner {
    async fn accept(self, socket: &TcpListener) -> io::Result<Accepted> {
        match self {
            Self::App => accept_without_blocking(socket, descriptors::refill).await,
            Self::Node => {
                descriptors::with_reserve_async(|| accept_without_blocking(socket, || ())).await
            }
        }
    }
}

/// Whether a socket blocks is shared among all processes that hold it. Any of them may change it at
/// any time, as systemd does when it passes the socket to a unit that lacks `NonBlocking=`.
async fn accept_without_blocking(socket: &TcpListener, prepare: fn()) -> io::Result<Accepted> {
    std::future::poll_fn(|cx| {
        prepare();
        rustix::io::ioctl_fionbio(socket, true)?;
        socket.poll_accept(cx)
    })
    .await
}

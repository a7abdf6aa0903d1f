//! Sockets for the outside world.

#[cfg(feature = "axum")]
mod for_axum;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::Stream;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;

use crate::watched::Watched;

/// A TCP socket on which the outside world reaches a component. Clones share the socket.
///
/// As a parameter of `start`, it has the parameter's name, or the one in
/// `#[weavelet(name = "…")]`. The topology gives its address.
///
/// | To serve | Write |
/// |---|---|
/// | axum | `axum::serve(listener, router).with_graceful_shutdown(shutdown).await` |
/// | tonic | `server.serve_with_incoming_shutdown(listener, shutdown).await` |
/// | raw TCP | `while let Some((stream, from)) = listener.accept().await` |
///
/// For axum's `ConnectInfo<SocketAddr>`, pass `listener.tap_io(|_| {})`.
pub struct Listener {
    door: Arc<Door>,
    /// The mutex only makes it `Sync`.
    accepting: Mutex<Option<BoxFuture<'static, Option<Accepted>>>>,
}

type Accepted = (TcpStream, SocketAddr);

/// The runtime's side of a listener.
pub(crate) struct Door {
    pub(crate) address: SocketAddr,
    state: Watched<State>,
    last_accept: Mutex<Option<Instant>>,
}

struct State {
    /// `None` once closed.
    socket: Option<Arc<TcpListener>>,
    /// While another release, which shares the socket, is live.
    paused: bool,
}

impl Listener {
    pub(crate) fn new(door: Arc<Door>) -> Self {
        Self { door, accepting: Mutex::new(None) }
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.door.address
    }

    /// The next connection, with `TCP_NODELAY` set; `None` once the node is stopping.
    ///
    /// It rides out errors, such as a lack of file descriptors, and is cancel-safe.
    pub async fn accept(&self) -> Option<(TcpStream, SocketAddr)> {
        self.door.accept(|| ()).await
    }
}

impl Door {
    pub(crate) fn new(socket: TcpListener, paused: bool) -> io::Result<Arc<Self>> {
        let address = socket.local_addr()?;
        let state = Watched::new(State { socket: Some(Arc::new(socket)), paused });
        Ok(Arc::new(Self { address, state, last_accept: Mutex::new(None) }))
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.state.change(|state| state.paused = paused);
    }

    pub(crate) fn close(&self) {
        self.state.change(|state| state.socket = None);
    }

    /// Gives the last connection time to send its request. A server that is shutting down closes
    /// any connection on which nothing has come yet.
    pub(crate) async fn settle(&self) {
        let last_accept = *self.last_accept.lock();
        if let Some(last_accept) = last_accept {
            tokio::time::sleep_until(last_accept + Duration::from_millis(250)).await;
        }
    }

    /// Calls `make_room` whenever the system lacks the resources for a connection.
    pub(crate) async fn accept(&self, make_room: impl Fn()) -> Option<Accepted> {
        let mut has_warned = false;
        loop {
            let open = |state: &State| {
                (!state.paused || state.socket.is_none()).then(|| state.socket.clone())
            };
            let socket = self.state.wait(open).await?;
            let accepted = tokio::select! {
                biased;
                () = self.state.until(|state| state.paused || state.socket.is_none()) => continue,
                accepted = socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, from)) => {
                    // This fails only if the client has gone, which the first read will show.
                    let _ = stream.set_nodelay(true);
                    *self.last_accept.lock() = Some(Instant::now());
                    return Some((stream, SocketAddr::new(from.ip().to_canonical(), from.port())));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        let message = format!("cannot accept on {}: {error}", self.address);
                        crate::logs::warn_once(message, None);
                    }
                    make_room();
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }
}

impl Clone for Listener {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.door))
    }
}

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Listener").field(&self.door.address).finish()
    }
}

/// Never yields an error, and ends when the node is stopping.
impl Stream for Listener {
    type Item = io::Result<TcpStream>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { door, accepting } = self.get_mut();
        let next = accepting.get_mut().get_or_insert_with(|| {
            let door = Arc::clone(door);
            Box::pin(async move {
                let accepted = door.accept(|| ()).await;
                if accepted.is_none() {
                    door.settle().await;
                }
                accepted
            })
        });
        let accepted = ready!(next.as_mut().poll(cx));
        *accepting.get_mut() = None;
        Poll::Ready(accepted.map(|(stream, _)| Ok(stream)))
    }
}

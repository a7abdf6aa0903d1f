//! Sockets for the outside world.

mod acceptor;
#[cfg(feature = "axum")]
mod for_axum;
#[cfg(feature = "axum")]
mod turns;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::Stream;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use acceptor::Accepted;

pub(crate) use acceptor::{Acceptor, Diversion};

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
    acceptor: Arc<Acceptor>,
    /// The accept that `poll_next` has under way. The mutex only makes it `Sync`.
    accepting: Mutex<Option<BoxFuture<'static, Option<Accepted>>>>,
}

impl Listener {
    pub(crate) fn new(acceptor: Arc<Acceptor>) -> Self {
        Self { acceptor, accepting: Mutex::new(None) }
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.acceptor.address
    }

    /// The next connection, with `TCP_NODELAY` set; `None` once the node is stopping.
    ///
    /// It rides out errors, such as a lack of file descriptors, and is cancel-safe.
    pub async fn accept(&self) -> Option<(TcpStream, SocketAddr)> {
        self.acceptor.accept(|| ()).await
    }
}

impl Clone for Listener {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.acceptor))
    }
}

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Listener").field(&self.acceptor.address).finish()
    }
}

/// Never yields an error, and ends when the node is stopping.
impl Stream for Listener {
    type Item = io::Result<TcpStream>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { acceptor, accepting } = self.get_mut();
        let next = accepting.get_mut().get_or_insert_with(|| {
            let acceptor = Arc::clone(acceptor);
            Box::pin(async move {
                let accepted = acceptor.accept(|| ()).await;
                if accepted.is_none() {
                    acceptor.wait_for_first_request().await;
                }
                accepted
            })
        });
        let accepted = ready!(next.as_mut().poll(cx));
        *accepting.get_mut() = None;
        Poll::Ready(accepted.map(|(stream, _)| Ok(stream)))
    }
}

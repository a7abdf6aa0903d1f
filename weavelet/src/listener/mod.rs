//! Sockets for the outside world.

mod acceptor;
mod clients;
mod connection;
mod follow;
#[cfg(feature = "actix")]
mod for_actix;
#[cfg(feature = "axum")]
mod for_axum;
mod for_std;
mod kept;
mod proxied;
mod redirect;
mod secured;
mod websocket;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::Stream;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use weavelet_wire::transport::https::TlsAcceptor;

use acceptor::Accepted;
use follow::Speaks;

pub(crate) use acceptor::{Acceptor, Diversion, Entrance};
pub use connection::Connection;
pub(crate) use redirect::serve_redirect;

/// A TCP socket on which the outside world reaches a component. Clones share the socket.
///
/// As a parameter of `start`, it has the parameter's name, or the one in
/// `#[weavelet(name = "…")]`. The topology gives its address.
///
/// | To serve | Write |
/// |---|---|
/// | axum 0.8 | `axum::serve(listener, router).with_graceful_shutdown(shutdown).await` |
/// | actix-web 4, with the feature `actix` | `listener.serve_actix(factory, shutdown).await` |
/// | tonic 0.14 | `server.serve_with_incoming_shutdown(listener.protocols(&["h2"]).connections(), shutdown).await` |
/// | your own protocol | [`connections`](Self::connections), or [`accept`](Self::accept) |
/// | any other server | [`into_std`](Self::into_std) or [`into_tokio`](Self::into_tokio) |
///
/// For axum's `ConnectInfo<SocketAddr>`, pass `listener.tap_io(|_| {})`. Behind a balancer that is listed in
/// `proxy_protocol`, that is the address of the balancer's client.
///
/// If the topology gives the listener `domains` or a certificate, axum, actix-web and `connections` serve TLS. All other
/// ways give bare TCP, and so fail then: such a listener never serves plain text.
///
/// When the node stops, each WebSocket on those gets a Close frame with the status 1001, as
/// soon as the component's `run` has returned. For server-sent events, see
/// [`HttpLayer::end_events_on`](crate::http::HttpLayer::end_events_on).
///
/// # Time limits
///
/// On those too, an HTTP client has `limits.header_timeout` for the head of a request. It may be silent for
/// `limits.idle_timeout` between requests, or within a body. No response and no WebSocket has a limit.
pub struct Listener {
    acceptor: Arc<Acceptor>,
    /// Made for the first connection, if there is a certificate.
    tls: Option<TlsAcceptor>,
    protocols: &'static [&'static str],
    /// The accept that `poll_next` has under way. The mutex only makes it `Sync`.
    accepting: Mutex<Option<BoxFuture<'static, Option<Accepted>>>>,
}

impl Listener {
    pub(crate) fn new(acceptor: Arc<Acceptor>) -> Self {
        Self { acceptor, tls: None, protocols: &["http/1.1"], accepting: Mutex::new(None) }
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.acceptor.address
    }

    /// The next connection, with `TCP_NODELAY` set; `None` once the node is stopping.
    ///
    /// It rides out errors, such as a lack of file descriptors, and is cancel-safe.
    pub async fn accept(&self) -> Option<(TcpStream, SocketAddr)> {
        self.acceptor.accept_plain().await
    }

    /// Sets what TLS offers by ALPN, best first. The default is `http/1.1`, which is all that axum serves
    /// unless its feature `http2` is on.
    #[must_use]
    pub fn protocols(self, protocols: &'static [&'static str]) -> Self {
        Self { protocols, tls: None, ..self }
    }

    /// Its connections, with TLS if it has a certificate. The stream never yields an error, and ends
    /// when the node is stopping.
    pub fn connections(self) -> impl Stream<Item = io::Result<Connection>> + Send + Unpin {
        Box::pin(futures_util::stream::unfold(self, async |mut listener| {
            let speaks =
                if listener.protocols.contains(&"h2") { Speaks::Http } else { Speaks::Anything };
            let Some((connection, _)) = listener.next_connection(speaks).await else {
                listener.acceptor.wait_for_first_request().await;
                return None;
            };
            Some((Ok(connection), listener))
        }))
    }

    async fn next_connection(&mut self, speaks: Speaks) -> Option<(Connection, SocketAddr)> {
        if self.tls.is_none()
            && let Some(tls) = self.acceptor.entrance.tls(self.protocols)
        {
            self.tls = Some(tls.map_err(|error| self.acceptor.fail(error.to_string())).ok()?);
        }
        let (stream, from) = self.acceptor.accept().await?;
        Some((Connection::new((stream, from), self.tls.as_ref(), &self.acceptor, speaks), from))
    }
}

impl Clone for Listener {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.acceptor)).protocols(self.protocols)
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
        let Self { acceptor, accepting, .. } = self.get_mut();
        let next = accepting.get_mut().get_or_insert_with(|| {
            let acceptor = Arc::clone(acceptor);
            Box::pin(async move {
                let accepted = acceptor.accept_plain().await;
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

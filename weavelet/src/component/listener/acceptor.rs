//! The runtime's side of a listening socket, which it can pause and close.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;

use crate::base::watched::Watched;

pub(super) type Accepted = (TcpStream, SocketAddr);

pub(crate) struct Acceptor {
    pub(crate) address: SocketAddr,
    state: Watched<SocketState>,
    last_accept: Mutex<Option<Instant>>,
}

struct SocketState {
    /// `None` once closed.
    socket: Option<Arc<TcpListener>>,
    /// True while another release, which shares the socket, is live.
    paused: bool,
}

impl Acceptor {
    pub(crate) fn new(socket: TcpListener, paused: bool) -> io::Result<Arc<Self>> {
        let address = socket.local_addr()?;
        let state = Watched::new(SocketState { socket: Some(Arc::new(socket)), paused });
        Ok(Arc::new(Self { address, state, last_accept: Mutex::new(None) }))
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.state.change(|state| state.paused = paused);
    }

    pub(crate) fn close(&self) {
        self.state.change(|state| state.socket = None);
    }

    #[cfg(feature = "axum")]
    pub(super) async fn closed(&self) {
        self.state.until(|state| state.socket.is_none()).await;
    }

    /// Gives the last connection time to send its request. A server that is shutting down closes
    /// any connection on which nothing has come yet.
    pub(crate) async fn wait_for_first_request(&self) {
        let last_accept = *self.last_accept.lock();
        if let Some(last_accept) = last_accept {
            tokio::time::sleep_until(last_accept + Duration::from_millis(250)).await;
        }
    }

    /// Calls `make_room` whenever the system lacks the resources for a connection.
    pub(crate) async fn accept(&self, make_room: impl Fn()) -> Option<Accepted> {
        let mut has_warned = false;
        loop {
            let open = |state: &SocketState| {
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
                        crate::telemetry::logs::warn_once(message, None);
                    }
                    make_room();
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }
}

//! Gives a server that insists on a socket of its own one.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::net::TcpStream;

use super::follow::Speaks;
use super::{Acceptor, Connection, Listener};

impl Listener {
    /// The listener as a standard one, for servers that take nothing else. It is
    /// non-blocking. Stop the server on [`Shutdown`](crate::Shutdown).
    ///
    /// Under `weaver deploy` and Ansible, two releases share the real socket, and the node must choose
    /// which connections to take. There this is a socket on loopback, to which the node relays them, so
    /// the server sees every client as `127.0.0.1`. The same goes for a listener with `proxy_protocol`.
    ///
    /// It fails for a listener with a certificate.
    pub fn into_std(self) -> io::Result<TcpListener> {
        let acceptor = self.acceptor;
        if acceptor.entrance.certificate.is_some() {
            return Err(io::Error::other(acceptor.plain_text_refusal()));
        }
        let socket = if acceptor.is_shared || !acceptor.entrance.options.proxies.is_empty() {
            let own = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            rustix::net::listen(&own, 4096)?;
            acceptor.runtime.spawn(relay_all(Arc::clone(&acceptor), own.local_addr()?).boxed());
            own
        } else {
            acceptor.duplicate()?
        };
        socket.set_nonblocking(true).map(|()| socket)
    }

    /// The same as tokio's listener, for axum 0.7, say.
    pub fn into_tokio(self) -> io::Result<tokio::net::TcpListener> {
        tokio::net::TcpListener::from_std(self.into_std()?)
    }
}

async fn relay_all(acceptor: Arc<Acceptor>, server: std::net::SocketAddr) {
    while let Some(client) = acceptor.accept().await {
        let mut client = Connection::new(client, None, &acceptor, Speaks::Anything);
        let relay = async move {
            let mut server = TcpStream::connect(server).await?;
            server.set_nodelay(true)?;
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        };
        tokio::spawn(acceptor.relays.track_future(relay).map(drop).boxed());
    }
}

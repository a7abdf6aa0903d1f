//! A Unix socket for the calls between two nodes of one host, which spares them the work of TCP.
//!
//! Its name is abstract, so only processes in the node's network namespace can reach it, and nothing
//! is left behind. What is said on it, TLS included, is the same as on the node's port. Where it cannot
//! be had, as on any system but Linux, TCP serves.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::SockRef;
use tokio::net::{UnixListener, UnixStream};

use super::socket::Socket;

/// With the port in it, a caller that was told to go through a proxy finds no such socket.
fn name(incarnation: u64, port: u16) -> String {
    format!("\0weaver/{incarnation:016x}/{port}")
}

/// Who may be at the other end. An abstract socket has no permissions, and no firewall rule covers it.
#[derive(Clone, Copy)]
pub enum Users {
    /// Any, since TLS tells a peer from a stranger.
    Any,
    /// Only the user of this process. Others must take the node's port.
    Same,
}

impl Users {
    /// For a node that has mutual TLS, or does not.
    pub fn given(has_tls: bool) -> Self {
        if has_tls { Self::Any } else { Self::Same }
    }

    fn admit(self, socket: &UnixStream) -> bool {
        let user = rustix::process::geteuid().as_raw();
        matches!(self, Self::Any) || socket.peer_cred().is_ok_and(|peer| peer.uid() == user)
    }
}

/// The Unix socket of one node.
pub struct Listener(UnixListener, Users);

impl Listener {
    /// Listens for the node that serves `port`.
    pub fn bind(incarnation: u64, port: u16, users: Users) -> io::Result<Self> {
        UnixListener::bind(name(incarnation, port)).map(|listener| Self(listener, users))
    }

    /// The next connection of a user who is admitted.
    pub async fn accept(&self) -> io::Result<Socket> {
        loop {
            let (socket, _) =
                crate::os::descriptors::with_reserve_async(|| self.0.accept()).await?;
            if self.1.admit(&socket) {
                return Ok(tuned(socket));
            }
        }
    }
}

/// Connects to the node that has answered at `address`, if that is on this host.
pub async fn connect(incarnation: u64, address: SocketAddr, users: Users) -> Option<Socket> {
    // Otherwise any process here could take the name of a node that is elsewhere.
    is_here(address).ok().filter(|&is_here| is_here)?;
    let socket = UnixStream::connect(name(incarnation, address.port())).await.ok()?;
    users.admit(&socket).then(|| tuned(socket))
}

/// Readies either end for calls.
fn tuned(socket: UnixStream) -> Socket {
    // Unlike TCP's, this buffer never grows by itself, and the default one has a writer wait after
    // every third large frame. If the kernel refuses, that one still works.
    let _ = SockRef::from(&socket).set_send_buffer_size(512 << 10);
    Socket::Right(socket)
}

/// Asks the kernel which address it would send from. No packet leaves.
fn is_here(address: SocketAddr) -> io::Result<bool> {
    let probe = match address {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    probe.connect(address)?;
    // What goes to 127.0.1.1 is sent from 127.0.0.1.
    Ok(address.ip().is_loopback() || probe.local_addr()?.ip() == address.ip())
}

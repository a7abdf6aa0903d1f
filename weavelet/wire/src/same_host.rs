//! A Unix socket for the calls between two nodes of one host, which spares them the work of TCP.
//!
//! Its name is abstract, so only processes in the node's network namespace can reach it, and nothing
//! is left behind. What is said on it, TLS included, is the same as on the node's port. Where it cannot
//! be had, as on any system but Linux, TCP serves.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::SockRef;
use tokio::net::{UnixListener, UnixStream};

use crate::socket::{Socket, UnixSocket};

/// With the port in it, a caller that was told to go through a proxy finds no such socket.
fn name(incarnation: u64, port: u16) -> String {
    format!("\0weaver/{incarnation:016x}/{port}")
}

/// Listens for the node that serves `port`.
pub fn listen(incarnation: u64, port: u16) -> io::Result<UnixListener> {
    UnixListener::bind(name(incarnation, port))
}

/// Connects to the node that has answered at `address`, if that is on this host.
pub async fn connect(incarnation: u64, address: SocketAddr) -> Option<Socket> {
    // Otherwise any process here could take the name of a node that is elsewhere.
    is_here(address).ok().filter(|&is_here| is_here)?;
    UnixStream::connect(name(incarnation, address.port())).await.and_then(tuned).ok()
}

/// Readies either end for calls.
pub fn tuned(socket: UnixStream) -> io::Result<Socket> {
    // Unlike TCP's, this buffer never grows by itself, and the default one has a writer wait after
    // every third large frame. If the kernel refuses, that one still works.
    let _ = SockRef::from(&socket).set_send_buffer_size(512 << 10);
    UnixSocket::new(socket).map(Socket::Right)
}

/// Asks the kernel which address it would send from. No packet leaves.
fn is_here(address: SocketAddr) -> io::Result<bool> {
    let probe = match address {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    probe.connect(address)?;
    Ok(probe.local_addr()?.ip() == address.ip())
}

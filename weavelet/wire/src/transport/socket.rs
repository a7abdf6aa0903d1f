//! A connection between two nodes, below any protocol.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

/// What a node accepts: on its port, or from the [same host](super::same_host).
pub type Socket = Either<TcpStream, UnixStream>;

/// A socket, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

/// The pulse tells whether a peer lives. This much later the kernel ends a connection that has died
/// alone, or whose caller has.
const GRACE: Duration = Duration::from_secs(30);

/// Sets the options of a socket that may carry calls, at either end.
pub fn tune(socket: &TcpStream, peer_timeout: Duration) -> io::Result<()> {
    let socket = SockRef::from(socket);
    let probe = GRACE / 3;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
    #[cfg(target_os = "linux")]
    {
        // The kernel takes milliseconds in an `i32`.
        let longest = Duration::from_millis(i32::MAX as u64);
        socket.set_tcp_user_timeout(Some(peer_timeout.saturating_add(GRACE).min(longest)))?;
        // What waits in our own queue can still be overtaken or taken back. In the kernel's it cannot.
        socket.set_tcp_notsent_lowat(128 << 10)?;
    }
    #[cfg(not(target_os = "linux"))]
    let _ = peer_timeout;
    Ok(())
}

//! A Unix socket whose thread is not woken each time that the peer reads.
//!
//! tokio watches its own sockets for writing too, at all times. Unlike TCP, a Unix socket reports new
//! room after every read at the other end, which doubles the wake-ups of a call. This one is watched for
//! writing only while it is full.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::task::coop;

/// A write to a closed socket must fail, whatever the app has done about `SIGPIPE`.
#[cfg(target_os = "linux")]
const FLAGS: SendFlags = SendFlags::NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const FLAGS: SendFlags = SendFlags::empty();

/// Either end of a connection on this host.
pub struct UnixSocket {
    /// tokio's ends of a pipe watch a descriptor in one direction only, and take it for no more than that.
    socket: Receiver,
    /// Set while the socket is full.
    room: Option<BoxFuture<'static, ()>>,
}

impl UnixSocket {
    pub(crate) fn new(socket: UnixStream) -> io::Result<Self> {
        Self::watch(socket.into_std()?.into())
    }

    /// Has the current runtime watch the socket.
    pub fn register_here(self) -> io::Result<Self> {
        Self::watch(self.socket.into_nonblocking_fd()?)
    }

    fn watch(socket: OwnedFd) -> io::Result<Self> {
        Ok(Self { socket: Receiver::from_owned_fd_unchecked(socket)?, room: None })
    }
}

/// `copy` is a second descriptor, since one can be watched only once. If there is none to spare, this
/// only pauses.
async fn room(copy: io::Result<OwnedFd>) {
    match copy.and_then(Sender::from_owned_fd_unchecked) {
        Ok(watched) => drop(watched.writable().await),
        Err(_) => tokio::time::sleep(Duration::from_millis(1)).await,
    }
}

impl AsyncRead for UnixSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for UnixSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Some(room) = &mut self.room {
                ready!(room.poll_unpin(cx));
                self.room = None;
            }
            ready!(coop::poll_proceed(cx)).made_progress();
            let socket = self.socket.as_fd();
            let sent = match bufs {
                [only] => rustix::net::send(socket, only, FLAGS),
                _ => rustix::net::sendmsg(socket, bufs, &mut SendAncillaryBuffer::default(), FLAGS),
            };
            if sent != Err(rustix::io::Errno::WOULDBLOCK) {
                return Poll::Ready(sent.map_err(Into::into));
            }
            self.room = Some(room(socket.try_clone_to_owned()).boxed());
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(socket2::SockRef::from(&self.socket).shutdown(Shutdown::Write))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn pair() -> [UnixSocket; 2] {
        <[_; 2]>::from(UnixStream::pair().unwrap()).map(|end| UnixSocket::new(end).unwrap())
    }

    #[tokio::test]
    async fn far_more_than_the_socket_holds_arrives_whole() {
        let ([mut near, mut far], mut arrived) = (pair(), Vec::new());
        let sent = Vec::from_iter((0..251).cycle().take(4 << 20));
        let write = async {
            near.write_all(&sent).await?;
            near.shutdown().await
        };
        tokio::try_join!(write, far.read_to_end(&mut arrived)).unwrap();
        assert!(arrived == sent);
    }

    #[tokio::test]
    async fn a_write_that_waits_for_room_fails_when_the_peer_goes() {
        let ([mut near, far], sent) = (pair(), vec![0; 4 << 20]);
        let mut write = std::pin::pin!(near.write_all(&sent));
        assert!(write.as_mut().now_or_never().is_none());
        drop(far);
        assert!(write.await.is_err());
    }
}

//! Moves a connection from the liveness thread, where all begin, to the app's workers.
//!
//! One that carries calls must move, with its socket, so that no call has to change threads.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use weavelet_wire::transport::socket::Socket;

#[derive(Clone, Default)]
pub(super) struct Relocation {
    wanted: CancellationToken,
    done: CancellationToken,
}

impl Relocation {
    /// Runs a connection here, and then on `workers` once it asks for that.
    pub(super) async fn run(
        self,
        connection: impl Future<Output = ()> + Send + 'static,
        workers: Handle,
    ) {
        let mut connection = Box::pin(connection);
        tokio::select! {
            biased;
            () = &mut connection => return,
            () = self.wanted.cancelled() => {}
        }
        let moved = async move {
            self.done.cancel();
            connection.await;
        };
        // It fails only if the app's runtime is shutting down.
        let _ = AbortOnDropHandle::new(workers.spawn(moved.boxed())).await;
    }

    /// Returns on the app's workers.
    pub(super) async fn to_workers(&self) {
        self.wanted.cancel();
        self.done.cancelled().await;
    }

    pub(super) fn socket(&self, stream: Socket) -> MovableSocket {
        MovableSocket { stream: Some(stream), moved: Some(self.done.clone()), users: [None, None] }
    }
}

/// A socket that follows its connection.
pub(super) struct MovableSocket {
    /// `None` if it could not.
    stream: Option<Socket>,
    /// `None` once it has.
    moved: Option<CancellationToken>,
    /// Who last read and wrote, until it has moved.
    users: [Option<Waker>; 2],
}

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

impl MovableSocket {
    fn stream(&mut self, direction: Direction, cx: &Context<'_>) -> io::Result<Pin<&mut Socket>> {
        if self.moved.is_some() {
            self.users[direction as usize] = Some(cx.waker().clone());
        }
        if self.moved.take_if(|moved| moved.is_cancelled()).is_some() {
            self.stream = self.stream.take().map(register_here).transpose()?;
            // What was being waited for on the old registration must be asked for again.
            self.users.iter_mut().filter_map(Option::take).for_each(Waker::wake);
        }
        self.stream.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

/// Has the current runtime watch the socket.
fn register_here(socket: Socket) -> io::Result<Socket> {
    match socket {
        Socket::Left(tcp) => TcpStream::from_std(tcp.into_std()?).map(Socket::Left),
        Socket::Right(unix) => UnixStream::from_std(unix.into_std()?).map(Socket::Right),
    }
}

impl AsyncRead for MovableSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(Direction::Read, cx)?.poll_read(cx, buf)
    }
}

impl AsyncWrite for MovableSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(Direction::Write, cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(Direction::Write, cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(Direction::Write, cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(Direction::Write, cx)?.poll_shutdown(cx)
    }
}

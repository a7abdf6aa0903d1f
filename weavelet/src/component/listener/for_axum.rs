//! Lets `axum::serve` take a [`Listener`].

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::Listener;

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        let Some((stream, from)) = Self::accept(self).await else {
            return std::future::pending().await;
        };
        let acceptor = Arc::clone(&self.acceptor);
        let given_up = Box::pin(async move {
            acceptor.closed().await;
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        });
        (
            Connection { stream, first_head: Some(FirstHead { given_up, at_line_start: false }) },
            from,
        )
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(Self::local_addr(self))
    }
}

/// An HTTP connection.
///
/// hyper's graceful shutdown waits for ever on a client that has sent part of its first request's
/// head. Here such a connection ends a second after the node has begun to stop.
pub struct Connection {
    stream: TcpStream,
    /// `None` once the head has come.
    first_head: Option<FirstHead>,
}

struct FirstHead {
    given_up: BoxFuture<'static, ()>,
    at_line_start: bool,
}

impl FirstHead {
    /// Whether `bytes` hold the empty line that ends the head.
    fn ends_in(&mut self, bytes: &[u8]) -> bool {
        let mut bytes = bytes.iter().filter(|&&byte| byte != b'\r');
        bytes
            .any(|&byte| std::mem::replace(&mut self.at_line_start, byte == b'\n') && byte == b'\n')
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, first_head } = self.get_mut();
        let known = buf.filled().len();
        let read = Pin::new(stream).poll_read(cx, buf);
        if let Some(head) = first_head {
            if head.ends_in(&buf.filled()[known..]) {
                *first_head = None;
            } else if read.is_pending() && head.given_up.as_mut().poll(cx).is_ready() {
                *first_head = None;
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        }
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

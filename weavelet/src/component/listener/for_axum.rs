//! Lets `axum::serve` take a [`Listener`].

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio_util::either::Either;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::turns::Turn;
use super::{Acceptor, Connection, Listener, websocket};

impl axum::serve::Listener for Listener {
    type Io = HttpConnection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (HttpConnection, SocketAddr) {
        let Some((stream, from)) = self.next_connection().await else {
            return std::future::pending().await;
        };
        let acceptor = Arc::clone(&self.acceptor);
        let given_up = Box::pin(async move {
            acceptor.closed().await;
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        });
        let connection = HttpConnection {
            stream: Either::Left(stream),
            acceptor: Arc::clone(&self.acceptor),
            first_head: Some(FirstHead { given_up, at_line_start: false }),
            // With a token of its own, it shares no lock with other connections.
            cut_off: Box::pin(self.acceptor.cut_off.child_token().cancelled_owned()),
            turn: Turn::default(),
            unsent: Vec::new(),
        };
        (connection, from)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(Self::local_addr(self))
    }
}

/// An HTTP connection.
///
/// hyper's graceful shutdown waits for ever on a client that has sent part of its first request's
/// head. Here such a connection ends a second after the node has begun to stop.
///
/// During a rollout or a stop its responses say `connection: close`, so that a client that keeps its
/// connection comes to a node that is live.
pub struct HttpConnection {
    /// Once it is a WebSocket, a relay has the connection.
    stream: Either<Connection, DuplexStream>,
    acceptor: Arc<Acceptor>,
    /// `None` once the head has come.
    first_head: Option<FirstHead>,
    cut_off: Pin<Box<WaitForCancellationFutureOwned>>,
    turn: Turn,
    /// A status line and the header that was added to it, until they have been written.
    unsent: Vec<u8>,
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

impl AsyncRead for HttpConnection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.check_cut_off(cx)?;
        let Self { stream, first_head, turn, .. } = this;
        let known = buf.filled().len();
        let read = Pin::new(stream).poll_read(cx, buf);
        *turn = turn.after_read(&buf.filled()[known..]);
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

impl HttpConnection {
    /// Fails once `drain_timeout` has passed. An event stream, say, would never end by itself.
    fn check_cut_off(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        match self.cut_off.as_mut().poll(cx) {
            Poll::Ready(()) => Err(io::ErrorKind::ConnectionAborted.into()),
            Poll::Pending => Ok(()),
        }
    }

    fn begin_relay(&mut self, head: usize, cx: &Context<'_>) {
        let (own, other) = tokio::io::duplex(64 << 10);
        if let Either::Left(client) = std::mem::replace(&mut self.stream, Either::Right(own)) {
            let relay = websocket::relay(client, other, head, self.acceptor.goodbye.child_token());
            tokio::spawn(self.acceptor.relays.track_future(relay).map(drop).boxed());
        }
        // A read that is waiting must ask the new stream.
        cx.waker().wake_by_ref();
    }

    fn poll_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for HttpConnection {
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
        self.check_cut_off(cx)?;
        ready!(self.poll_unsent(cx))?;
        let first: &[u8] = bufs.iter().find(|buf| !buf.is_empty()).map_or(&[], |buf| buf);
        let line = self.turn.status_line(first);
        if line.as_ref().is_some_and(|line| line.status == 101)
            && let Some(head) = websocket::upgrade_len(first)
        {
            self.begin_relay(head, cx);
        }
        let last = line.as_ref().filter(|line| line.status >= 200);
        let written = match last.filter(|line| line.keeps_alive && !self.acceptor.lets_keep()) {
            Some(line) => {
                self.unsent = [&first[..line.len], b"connection: close\r\n"].concat();
                line.len
            }
            None => ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, bufs))?,
        };
        if let Some(line) = last {
            self.acceptor.count_request(line.status >= 500);
        }
        self.turn = self.turn.after_write(line.as_ref());
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl Drop for HttpConnection {
    fn drop(&mut self) {
        // The handler has panicked, or the client has given up waiting for it.
        if self.turn == Turn::Server && self.first_head.is_none() {
            self.acceptor.count_request(true);
        }
    }
}

//! A client's connection, as a server gets it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::time::Sleep;
use tokio_util::either::Either;
use tokio_util::sync::WaitForCancellationFutureOwned;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tonic::transport::server::{Connected, TcpConnectInfo};
use weavelet_wire::transport::https::TlsAcceptor;

use super::acceptor::Accepted;
use super::clients::Listed;
use super::follow::{Awaited, Speaks};
use super::secured::Secured;
use super::{Acceptor, websocket};

/// A connection from [`Listener::connections`](super::Listener::connections).
///
/// If the listener has a certificate, the TLS handshake is part of the first read or write. So a slow
/// client holds up only its own connection, and for 10 s at most.
///
/// If it carries HTTP, it has the [time limits](super::Listener#time-limits) of its listener, and a rollout
/// sees its requests. During a rollout or a stop its responses say `connection: close`, so that a client
/// that keeps its connection comes to a node that is live.
pub struct Connection {
    /// Once it is a WebSocket, a relay has the connection.
    stream: Either<Secured, DuplexStream>,
    info: TcpConnectInfo,
    acceptor: Arc<Acceptor>,
    listed: Listed,
    /// This is dropped when the first bytes arrive.
    unheard: Option<TaskTrackerToken>,
    cut_off: Pin<Box<WaitForCancellationFutureOwned>>,
    /// It rings no later than the time limit that holds. Setting it for each request would be slow.
    alarm: Option<Pin<Box<Sleep>>>,
    is_read_blocked: bool,
    is_write_blocked: bool,
    /// A status line and the header that was added to it, until they have been written.
    unsent: Vec<u8>,
}

impl Connection {
    pub(super) fn new(
        (stream, from): Accepted,
        tls: Option<&TlsAcceptor>,
        acceptor: &Arc<Acceptor>,
        speaks: Speaks,
    ) -> Self {
        // With a token of its own, it shares no lock with other connections.
        let cut_off = acceptor.cut_off.child_token();
        Self {
            info: TcpConnectInfo { local_addr: stream.local_addr().ok(), remote_addr: Some(from) },
            listed: Listed::new(stream.as_raw_fd(), speaks, &acceptor.served, cut_off.clone()),
            stream: Either::Left(Secured::new(stream, tls)),
            acceptor: Arc::clone(acceptor),
            cut_off: Box::pin(cut_off.cancelled_owned()),
            unheard: Some(acceptor.unheard.token()),
            alarm: None,
            is_read_blocked: false,
            is_write_blocked: false,
            unsent: Vec::new(),
        }
    }

    /// The client's address.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.info.remote_addr
    }

    /// Fails once the node needs the room, or `drain_timeout` has passed.
    fn check_cut_off(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        match self.cut_off.as_mut().poll(cx) {
            Poll::Ready(()) => Err(self.give_up(io::ErrorKind::ConnectionAborted, cx)),
            Poll::Pending => Ok(()),
        }
    }

    /// Whether the client has kept the server waiting for too long. Otherwise `cx` is woken when it has.
    fn is_overdue(&mut self, cx: &mut Context<'_>) -> bool {
        let is_waiting = self.is_read_blocked && !self.is_write_blocked;
        self.listed.client.is_server_waiting.store(is_waiting, Relaxed);
        let awaited = self.listed.client.follower.lock().awaited();
        let Some((awaited, since)) = awaited.filter(|_| is_waiting) else { return false };
        let limits = &self.acceptor.limits;
        let limit = match awaited {
            Awaited::Head => limits.header_timeout,
            Awaited::NextRequest | Awaited::Body => limits.idle_timeout,
            Awaited::Streams => return false,
        };
        let Some(due) = since.checked_add(limit).map(tokio::time::Instant::from) else {
            return false;
        };
        let alarm = self.alarm.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(due)));
        if alarm.deadline() > due || alarm.is_elapsed() && alarm.deadline() < due {
            alarm.as_mut().reset(due);
        }
        let has_rung = alarm.poll_unpin(cx).is_ready();
        if has_rung && self.listed.client.is_in_transit() {
            self.listed.client.follower.lock().note_progress(Instant::now());
            cx.waker().wake_by_ref();
            return false;
        }
        has_rung
    }

    fn give_up(&mut self, kind: io::ErrorKind, cx: &mut Context<'_>) -> io::Error {
        let goodbye = self.listed.client.follower.lock().goodbye();
        // The connection ends anyway, so this gets one try.
        if let Some(goodbye) = goodbye {
            let _ = Pin::new(&mut self.stream).poll_write(cx, &goodbye);
        }
        self.listed.client.follower.lock().end(false, Instant::now());
        kind.into()
    }

    /// A server may not read again after its response, so a write sets the alarm too.
    fn note_write<T>(&mut self, polled: Poll<T>, cx: &mut Context<'_>) -> Poll<T> {
        if self.is_write_blocked != polled.is_pending() {
            self.is_write_blocked = polled.is_pending();
            *self.listed.client.stalled_since.lock() = self.is_write_blocked.then(Instant::now);
        }
        if self.is_write_blocked {
            self.listed.client.follower.lock().write_is_blocked();
        }
        if self.is_overdue(cx) {
            cx.waker().wake_by_ref();
        }
        polled
    }

    fn begin_relay(&mut self, head: usize, cx: &Context<'_>) {
        let (own, other) = tokio::io::duplex(64 << 10);
        if let Either::Left(client) = std::mem::replace(&mut self.stream, Either::Right(own)) {
            let Acceptor { runtime, relays, goodbye, .. } = &*self.acceptor;
            let relay = websocket::relay(client, other, head, goodbye.child_token());
            runtime.spawn(relays.track_future(relay).map(drop).boxed());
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

    fn poll_send(&mut self, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        ready!(self.poll_unsent(cx))?;
        let first: &[u8] = bufs.iter().find(|buf| !buf.is_empty()).map_or(&[], |buf| buf);
        let is_response = self.listed.client.follower.lock().is_response_due();
        match first.strip_prefix(b"HTTP/1.1 ").filter(|_| is_response) {
            Some([b'1', b'0', b'1', ..]) => {
                websocket::upgrade_len(first)
                    .into_iter()
                    .for_each(|head| self.begin_relay(head, cx));
            }
            Some([b'2'..=b'5', ..]) if !self.acceptor.lets_keep() => {
                if let Some(end) = memchr::memchr(b'\n', first) {
                    self.unsent = [&first[..=end], b"connection: close\r\n"].concat();
                    return Poll::Ready(Ok(end + 1));
                }
            }
            _ => {}
        }
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.info.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.check_cut_off(cx)?;
        let known = buf.filled().len();
        let read = Pin::new(&mut this.stream).poll_read(cx, buf);
        this.is_read_blocked = read.is_pending();
        match &buf.filled()[known..] {
            [] => {}
            bytes => {
                this.unheard = None;
                this.listed.client.follower.lock().read(bytes, Instant::now());
            }
        }
        if this.is_overdue(cx) {
            return Poll::Ready(Err(this.give_up(io::ErrorKind::TimedOut, cx)));
        }
        read
    }
}

impl AsyncWrite for Connection {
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
        let sent = self.poll_send(cx, bufs);
        if let Poll::Ready(Ok(mut left)) = sent {
            let now = Instant::now();
            let follower = &mut *self.listed.client.follower.lock();
            for buf in bufs {
                let len = buf.len().min(left);
                follower.written(&buf[..len], now);
                left -= len;
            }
        }
        self.note_write(sent, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = match self.poll_unsent(cx)? {
            Poll::Ready(()) => Pin::new(&mut self.stream).poll_flush(cx),
            Poll::Pending => Poll::Pending,
        };
        self.note_write(flushed, cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Connection").field(&self.info.remote_addr).finish()
    }
}

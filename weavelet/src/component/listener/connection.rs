//! A client's connection, with TLS if its listener has a certificate.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Timeout;
use tonic::transport::server::{Connected, TcpConnectInfo};
use weavelet_wire::https::{Accept, TlsAcceptor, TlsStream};
use weavelet_wire::socket::Io;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection from [`Listener::connections`](super::Listener::connections).
///
/// If the listener has a certificate, the TLS handshake is part of the first read or write. So a slow
/// client holds up only its own connection, and for 10 s at most.
pub struct Connection {
    stage: Stage,
    info: TcpConnectInfo,
    /// Those that wait for the handshake: a reader and a writer.
    waiting: [Option<Waker>; 2],
}

enum Stage {
    Plain(TcpStream),
    Handshake(Pin<Box<Timeout<Accept<TcpStream>>>>),
    Secure(Box<TlsStream<TcpStream>>),
    Failed,
}

#[derive(Clone, Copy)]
enum User {
    Reader,
    Writer,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, tls: Option<&TlsAcceptor>) -> Self {
        let (info, waiting) = (stream.connect_info(), [None, None]);
        let stage = match tls {
            Some(tls) => Stage::Handshake(Box::pin(tokio::time::timeout(
                HANDSHAKE_TIMEOUT,
                tls.accept(stream),
            ))),
            None => Stage::Plain(stream),
        };
        Self { stage, info, waiting }
    }

    /// The client's address.
    pub fn peer_addr(&self) -> Option<std::net::SocketAddr> {
        self.info.remote_addr
    }

    fn poll_io(&mut self, user: User, cx: &mut Context<'_>) -> Poll<io::Result<Pin<&mut dyn Io>>> {
        if let Stage::Handshake(handshake) = &mut self.stage {
            self.waiting[user as usize] = Some(cx.waker().clone());
            let ended = ready!(handshake.as_mut().poll(cx));
            self.waiting.iter_mut().filter_map(Option::take).for_each(Waker::wake);
            self.stage = Stage::Failed;
            self.stage = Stage::Secure(Box::new(ended??));
        }
        Poll::Ready(match &mut self.stage {
            Stage::Plain(stream) => Ok(Pin::new(stream)),
            Stage::Secure(stream) => Ok(Pin::new(&mut **stream)),
            Stage::Handshake(_) | Stage::Failed => Err(io::ErrorKind::NotConnected.into()),
        })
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
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_io(User::Reader, cx))?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_io(User::Writer, cx))?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_io(User::Writer, cx))?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_io(User::Writer, cx))?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Stage::Handshake(_) = self.stage {
            self.stage = Stage::Failed;
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_io(User::Writer, cx))?.poll_shutdown(cx)
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Connection").field(&self.info.remote_addr).finish()
    }
}

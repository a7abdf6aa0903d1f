//! A client's socket, with TLS if its listener has a certificate.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use weavelet_wire::transport::https::{TlsAcceptor, TlsStream};
use weavelet_wire::transport::socket::Io;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const USE_HTTPS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n\
This port speaks HTTPS, and this request was plain HTTP.\n";

/// The handshake is part of the first read or write.
pub(super) struct Secured {
    stage: Stage,
    /// The tasks that wait for the handshake: a reader and a writer.
    waiting: [Option<Waker>; 2],
}

type Handshake = Pin<Box<dyn Future<Output = io::Result<TlsStream<TcpStream>>> + Send + Sync>>;

enum Stage {
    Plain(TcpStream),
    Handshake(Handshake),
    Secure(Box<TlsStream<TcpStream>>),
    Failed,
}

#[derive(Clone, Copy)]
enum User {
    Reader,
    Writer,
}

async fn shake_hands(mut stream: TcpStream, tls: TlsAcceptor) -> io::Result<TlsStream<TcpStream>> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    // A request of HTTP begins with a capital, and a record of TLS never does.
    if !first[0].is_ascii_uppercase() {
        return tls.accept(stream).await;
    }
    stream.write_all(USE_HTTPS).await?;
    stream.shutdown().await?;
    // Closing with bytes unread would reset the connection, and the client might lose the answer.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Err(io::Error::new(io::ErrorKind::InvalidData, "plain HTTP on a port for TLS"))
}

impl Secured {
    pub(super) fn new(stream: TcpStream, tls: Option<&TlsAcceptor>) -> Self {
        let stage = match tls {
            Some(tls) => {
                let handshake =
                    tokio::time::timeout(HANDSHAKE_TIMEOUT, shake_hands(stream, tls.clone()));
                Stage::Handshake(Box::pin(async { handshake.await? }))
            }
            None => Stage::Plain(stream),
        };
        Self { stage, waiting: [None, None] }
    }

    fn poll_io(&mut self, user: User, cx: &mut Context<'_>) -> Poll<io::Result<Pin<&mut dyn Io>>> {
        if let Stage::Handshake(handshake) = &mut self.stage {
            self.waiting[user as usize] = Some(cx.waker().clone());
            let ended = ready!(handshake.as_mut().poll(cx));
            self.waiting.iter_mut().filter_map(Option::take).for_each(Waker::wake);
            self.stage = Stage::Failed;
            self.stage = Stage::Secure(Box::new(ended?));
        }
        Poll::Ready(match &mut self.stage {
            Stage::Plain(stream) => Ok(Pin::new(stream)),
            Stage::Secure(stream) => Ok(Pin::new(&mut **stream)),
            Stage::Handshake(_) | Stage::Failed => Err(io::ErrorKind::NotConnected.into()),
        })
    }
}

impl AsyncRead for Secured {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_io(User::Reader, cx))?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Secured {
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

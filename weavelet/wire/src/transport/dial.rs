//! From a socket address to a connection, or to a gRPC channel.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tonic::body::Body;
use weaver_topology::{Limits, NodeName};

use super::executor::ExecutorTask;
use super::grpc::{MAX_HTTP2_FRAME, SEND_BUFFER, WINDOW};
use super::socket::{self, Io, Socket};
use super::tls::Tls;

/// One HTTP/2 connection to a node. It closes when the last clone is dropped.
#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Body>,
    origin: http::Uri,
    _task: ExecutorTask,
}

impl Channel {
    /// Connects to `node` at `address`. The caller bounds the time.
    pub async fn connect(
        address: SocketAddr,
        node: &NodeName,
        tls: Option<&Tls>,
    ) -> io::Result<Self> {
        let patience = Limits::default().peer_timeout;
        let io = connect(address, node, tls, patience).await?;
        let task = ExecutorTask::spawn();
        let (ping_after, ping_timeout) = divide(patience);
        let (sender, connection) = Builder::new(task.executor.clone())
            .timer(TokioTimer::new())
            .keep_alive_interval(ping_after)
            .keep_alive_timeout(ping_timeout)
            .keep_alive_while_idle(true)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .max_frame_size(MAX_HTTP2_FRAME)
            .max_send_buf_size(SEND_BUFFER)
            .handshake(TokioIo::new(io))
            .await
            .map_err(io::Error::other)?;
        task.executor.spawn(connection);
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = format!("{scheme}://weaver").parse().map_err(io::Error::other)?;
        Ok(Self { sender, origin, _task: task })
    }

    /// A gRPC client on this connection.
    pub fn grpc(&self) -> tonic::client::Grpc<Self> {
        tonic::client::Grpc::with_origin(self.clone(), self.origin.clone())
    }
}

/// Connects to `node` at `address`. The caller bounds the time.
pub async fn connect(
    address: SocketAddr,
    node: &NodeName,
    tls: Option<&Tls>,
    peer_timeout: Duration,
) -> io::Result<Box<dyn Io>> {
    let socket = connect_tcp(address).await?;
    socket::tune(&socket, peer_timeout)?;
    // Otherwise the kernel would go on sending what was written, once a partition has healed.
    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    secure(Socket::Left(socket), node, tls).await
}

/// Why the node refuses this party's certificate, if it does. The caller bounds the time.
///
/// In TLS 1.3 a client is refused only after its side of the handshake has ended. One that has begun
/// to write by then learns just that the connection has closed. So this connects, and only reads.
pub async fn refusal(address: SocketAddr, node: &NodeName, tls: &Tls) -> Option<io::Error> {
    let mut io = connect(address, node, Some(tls), Limits::default().peer_timeout).await.ok()?;
    let read = tokio::time::timeout(Duration::from_millis(500), io.read_u8()).await;
    Some(super::tls::explain(read.ok()?.err()?)).filter(|error| crate::is_tls_refusal(error))
}

/// Adds TLS, if there is any, to a socket that leads to `node`.
pub async fn secure(socket: Socket, node: &NodeName, tls: Option<&Tls>) -> io::Result<Box<dyn Io>> {
    Ok(match tls {
        Some(tls) => Box::new(tls.connect(socket, node).await?),
        None => Box::new(socket),
    })
}

/// How a wait of `patience` for a peer is divided: the silence before it is asked, and the rest.
pub fn divide(patience: Duration) -> (Duration, Duration) {
    let interval = (patience / 5).min(Duration::from_millis(500));
    (interval, patience - interval)
}

/// The kernel resends a lost SYN only after a second or more. Starting a fresh attempt beside the
/// old ones finds a healed network sooner, and still gives a slow one its time.
async fn connect_tcp(address: SocketAddr) -> io::Result<TcpStream> {
    const STAGGER: Duration = Duration::from_millis(300);
    const ATTEMPTS: usize = 16;
    let mut attempts = FuturesUnordered::new();
    loop {
        if attempts.len() < ATTEMPTS {
            attempts.push(crate::os::descriptors::with_reserve_async(move || {
                TcpStream::connect(address)
            }));
        }
        if let Ok(Some(result)) = tokio::time::timeout(STAGGER, attempts.next()).await {
            let socket = result?;
            // With nothing listening, a port in the ephemeral range can connect to itself.
            if socket.local_addr()? == address {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            return Ok(socket);
        }
    }
}

impl tower::Service<http::Request<Body>> for Channel {
    type Response = http::Response<hyper::body::Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.sender.poll_ready(cx)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(self.sender.send_request(request))
    }
}

//! A node's own address: calls from peers, and requests from the operator.
//!
//! It is served on the liveness thread. Only a connection that carries calls moves to the app's workers.

mod access;
mod admin;
mod answers;
mod calls;
mod certificates;
mod connections;
mod control;
mod external;
mod handshake;
mod health;
mod messages;
mod pairs;
mod reflection;
mod relocation;
mod session;
mod tasks;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;
use tonic::body::Body;
use weavelet_wire::peer::preface::{self, Preface};
use weavelet_wire::peer::pulse;
use weavelet_wire::transport::executor::Executor;
use weavelet_wire::transport::grpc::{MAX_HTTP2_FRAME, SEND_BUFFER, WINDOW};
use weavelet_wire::transport::same_host::Users;
use weavelet_wire::transport::socket::{self, Io, Socket};
use weavelet_wire::transport::tls::{Credentials, Tls};
use weavelet_wire::{is_tls_refusal, root_cause};

use crate::listener::Acceptor;
use crate::node::Node;
use crate::policy::Budget;
use crate::telemetry::logs::warn_once;
use answers::Answers;
use connections::Activity;
use pairs::Pairs;
use relocation::Relocation;

pub(crate) use admin::serve_admin;

/// The size of a request for health or reflection. It also bounds how deep prost recurses, whose own
/// limit any crate in an app can turn off.
const MAX_PROTOBUF: usize = 1024;

type HttpRequest = http::Request<hyper::body::Incoming>;
type HttpResponse = http::Response<Body>;

pub(crate) struct Server {
    node: Arc<Node>,
    tls: Option<Arc<Tls>>,
    /// For calls from outside that are still arriving, so that stalled ones cost peers nothing.
    uploads: Arc<Budget>,
    pairs: Pairs,
    /// Tells the streams of calls to say goodbye.
    closing: CancellationToken,
    streams: TaskTracker,
}

/// The other end of a connection.
struct Client {
    address: SocketAddr,
    /// `None` without TLS, when anyone may do anything.
    credentials: Option<Credentials>,
    activity: Activity,
    answers: Answers,
    /// Runs what belongs to the connection.
    executor: Executor,
    relocation: Relocation,
}

impl Server {
    /// Serves until the node is abandoned.
    pub(crate) fn spawn(
        node: &Arc<Node>,
        acceptor: Arc<Acceptor>,
        tls: Option<Arc<Tls>>,
    ) -> Arc<Self> {
        let server = Arc::new(Self {
            node: Arc::clone(node),
            tls,
            uploads: Budget::new(node.graph.plan.limits),
            pairs: Pairs::default(),
            closing: CancellationToken::new(),
            streams: TaskTracker::new(),
        });
        let own = Arc::clone(&server);
        let workers = Handle::current();
        node.spawner.spawn_for_liveness(connections::accept_all(
            acceptor,
            Some((node.incarnation.id, Users::given(server.tls.is_some()))),
            move |socket, address, activity| {
                let relocation = Relocation::default();
                let connection =
                    Arc::clone(&own).connection(socket, address, activity, relocation.clone());
                relocation.run(connection, workers.clone())
            },
        ));
        server
    }

    /// Sends the last replies and a goodbye to each peer that is still reading. Call this only once
    /// no call is running, since a goodbye says that no unanswered one ever started.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        self.streams.close();
        self.streams.wait().await;
    }

    async fn connection(
        self: Arc<Self>,
        socket: Socket,
        address: SocketAddr,
        activity: Activity,
        relocation: Relocation,
    ) {
        if let Socket::Left(tcp) = &socket {
            // It fails only for a connection that has ended already.
            let _ = socket::tune(tcp, self.node.graph.plan.limits.peer_timeout);
        }
        let socket = relocation.socket(socket);
        let (executor, work) = Executor::new();
        let (io, credentials): (Box<dyn Io>, _) = match &self.tls {
            None => (Box::new(socket), None),
            Some(tls) => match Box::pin(tls.accept(socket)).await {
                Ok((stream, credentials)) => (Box::new(stream), Some(credentials)),
                Err(error) if is_tls_refusal(&error) => {
                    let message = format!("refused a connection: {}", root_cause(&error));
                    return warn_once(message, Some(address));
                }
                // Probes connect and hang up all the time, which is not worth logging.
                Err(_) => return,
            },
        };
        let answers = Answers::default();
        let client = Client { address, credentials, activity, answers, executor, relocation };
        self.by_protocol(io, client, work).await;
    }

    async fn by_protocol(
        self: Arc<Self>,
        io: impl Io,
        client: Client,
        work: impl Future<Output = ()>,
    ) {
        // Reads that are larger than its buffer go past it.
        let mut io = BufReader::with_capacity(1, io);
        let preface = match io.fill_buf().await {
            Ok([preface::MARK]) => Preface::read(&mut io).await,
            Ok([_]) => return Box::pin(self.http2(io, client, work)).await,
            _ => return,
        };
        match preface {
            Ok(Preface::Pulse) => {
                let _active = client.activity.begin_request();
                // However it ends, the peer has gone.
                let _ = pulse::answer(io, self.node.incarnation.id).await;
            }
            Ok(Preface::Frames) => {
                let executor = client.executor.clone();
                tokio::select! {
                    biased;
                    () = work => {}
                    _ = executor.run(Box::pin(self.calls(io, client))) => {}
                }
            }
            Err(_) => {}
        }
    }

    async fn http2(self: Arc<Self>, io: impl Io, client: Client, work: impl Future<Output = ()>) {
        let executor = client.executor.clone();
        let client = Arc::new(client);
        let patience = self.node.graph.plan.limits.peer_timeout.max(Duration::from_secs(10));
        let activity = client.activity.clone();
        let closing = self.closing.clone();
        let service = hyper::service::service_fn(move |request| {
            let routed = Arc::clone(&self).route(request, Arc::clone(&client));
            async { Ok::<_, Infallible>(routed.await.unwrap_or_else(Status::into_http)) }
        });
        let connection = http2::Builder::new(executor.clone())
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(5))
            .keep_alive_timeout(patience)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .max_frame_size(MAX_HTTP2_FRAME)
            .max_send_buf_size(SEND_BUFFER)
            .max_concurrent_streams(32)
            .serve_connection(TokioIo::new(io), service);
        let connection = async move {
            let mut connection = std::pin::pin!(connection);
            tokio::select! {
                ended = &mut connection => return ended,
                _ = closing.run_until_cancelled(activity.dismissed()) => connection.as_mut().graceful_shutdown(),
            }
            connection.await
        };
        tokio::select! {
            biased;
            () = work => {}
            ended = executor.run(connection) => if let Some(Err(error)) = ended {
                tracing::debug!("a connection ended: {}", root_cause(&error));
            }
        }
    }

    async fn route(
        self: Arc<Self>,
        request: HttpRequest,
        client: Arc<Client>,
    ) -> Result<HttpResponse, Status> {
        let path = request.uri().path();
        if path == "/weaver.v1.Node/Calls" {
            let cause = "nodes do not call each other over gRPC; update the caller's weavelet, and build it again";
            warn_once(format!("refused a peer: {cause}"), Some(client.address));
            return Err(Status::unimplemented(cause));
        }
        if path.starts_with("/grpc.health.") {
            return Ok(health::serve(Arc::clone(&self.node), request, &client).await);
        }
        access::require(&client, path)?;
        if path.starts_with("/weaver.v1.Control/") {
            control::serve(&self, request, &client).await
        } else if path.starts_with("/grpc.reflection.") {
            reflection::serve(&self.node, request).await
        } else {
            client.relocation.to_workers().await;
            self.external(request, &client).await
        }
    }
}

//! Serves an app of actix-web. Its own `HttpServer` takes only a socket, which two releases cannot share.

use std::net::SocketAddr;

use actix_http::{HttpService, KeepAlive};
use actix_service::{IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt, map_config};
use actix_web::body::{BodySize, BodyStream, BoxBody, MessageBody};
use actix_web::dev::{AppConfig, ServiceRequest, ServiceResponse};
use actix_web::http::header;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::follow::Speaks;
use super::{Connection, Listener};
use crate::telemetry::http::{HEALTH_PATH, HttpLayer};
use crate::{Error, Result, Shutdown};

/// How many connections may wait for one worker.
const BACKLOG: usize = 256;

impl Listener {
    /// Serves an app of actix-web over HTTP/1.1, in the place of its `HttpServer`. This needs the cargo
    /// feature `actix`.
    ///
    /// As there, `factory` makes the app once for each core, on a thread of its own. Requests are counted and
    /// traced as by [`HttpLayer`], and streams of server-sent events end on `shutdown`. It returns once the
    /// node is stopping and the last request has been answered.
    ///
    /// ```
    /// # use actix_web::{App, web};
    /// # async fn run(listener: weavelet::Listener, shutdown: weavelet::Shutdown) -> weavelet::Result<()> {
    /// listener.serve_actix(|| App::new().route("/", web::get().to(async || "hello")), shutdown).await
    /// # }
    /// ```
    pub async fn serve_actix<T, B>(
        mut self,
        factory: impl Fn() -> actix_web::App<T> + Clone + Send + 'static,
        shutdown: Shutdown,
    ) -> Result<()>
    where
        T: ServiceFactory<
                ServiceRequest,
                Config = (),
                Response = ServiceResponse<B>,
                Error = actix_web::Error,
                InitError = (),
            > + 'static,
        B: MessageBody + 'static,
    {
        let mut queues = Vec::new();
        let mut endings = Vec::new();
        for index in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            let (queue, connections) = mpsc::channel(BACKLOG);
            let (ended, ending) = oneshot::channel();
            let worker = Worker {
                address: self.local_addr(),
                has_tls: self.acceptor.entrance.certificate.is_some(),
                layer: HttpLayer::new(),
                shutdown: shutdown.clone(),
                connections,
            };
            let factory = factory.clone();
            let work =
                move || ended.send(actix_web::rt::System::new().block_on(worker.serve(factory)));
            std::thread::Builder::new().name(format!("actix-{index}")).spawn(work)?;
            queues.push(queue);
            endings.push(ending.map(|ended| {
                ended.unwrap_or_else(|_| Err(Error::msg("a worker of actix-web panicked")))
            }));
        }
        let hand_out = async move {
            for queue in queues.iter().cycle() {
                let accepting = self.next_connection(Speaks::Http);
                let Some(accepted) = shutdown.unless_requested(accepting).await.flatten() else {
                    break;
                };
                // A worker that has ended says why itself.
                let _ = queue.send(accepted).await;
            }
            shutdown.await;
            Ok(())
        };
        tokio::try_join!(hand_out, futures_util::future::try_join_all(endings)).map(drop)
    }
}

struct Worker {
    address: SocketAddr,
    has_tls: bool,
    layer: HttpLayer,
    shutdown: Shutdown,
    connections: mpsc::Receiver<(Connection, SocketAddr)>,
}

impl Worker {
    async fn serve<T, B>(self, factory: impl Fn() -> actix_web::App<T>) -> Result<()>
    where
        T: ServiceFactory<
                ServiceRequest,
                Config = (),
                Response = ServiceResponse<B>,
                Error = actix_web::Error,
                InitError = (),
            > + 'static,
        B: MessageBody + 'static,
    {
        let Self { address, has_tls, layer, shutdown, mut connections } = self;
        let app = factory()
            .route(HEALTH_PATH, actix_web::web::get().to(async || "OK\n"))
            .wrap_fn(move |request, inner| observe(&layer, shutdown.clone(), request, inner));
        let app = app.into_factory().map_err(|error| error.error_response());
        let config =
            move |()| AppConfig::new(address).with_secure(has_tls).with_host(address.to_string());
        // The listener has time limits of its own.
        let server = HttpService::build()
            .keep_alive(KeepAlive::Os)
            .client_request_timeout(std::time::Duration::ZERO)
            .local_addr(address)
            .h1(map_config(app, config));
        let server = server
            .new_service(())
            .await
            .map_err(|()| Error::msg("the app of actix-web failed to start"))?;
        let mut tasks = JoinSet::new();
        while let Some((connection, from)) = connections.recv().await {
            while tasks.try_join_next().is_some() {}
            // An error here is the client's, and is not worth logging.
            tasks.spawn_local(server.call((connection, Some(from))).map(drop));
        }
        while tasks.join_next().await.is_some() {}
        Ok(())
    }
}

/// Does for one request what [`HttpLayer`] does.
fn observe<S, B>(
    layer: &HttpLayer,
    shutdown: Shutdown,
    request: ServiceRequest,
    inner: &S,
) -> impl Future<Output = actix_web::Result<ServiceResponse>> + use<S, B>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>,
    B: MessageBody + 'static,
{
    // actix-web has the types of an older `http`.
    let traced = ["traceparent", "tracestate"].into_iter().flat_map(|name| {
        let values =
            request.headers().get_all(name).filter_map(|value| value.as_bytes().try_into().ok());
        values.map(move |value| (http::HeaderName::from_static(name), value))
    });
    let route = request.match_pattern();
    let (mut scope, mut exchange) =
        layer.begin(route.as_deref(), request.method().as_str(), &traced.collect());
    let length = request.headers().get(header::CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
    exchange.route.received.observe(length.unwrap_or(0) as f64);
    let responding = scope.enter(|| inner.call(request));
    async move {
        let result = scope.around(responding).await;
        let status = result
            .as_ref()
            .map_or_else(|error| error.as_response_error().status_code(), ServiceResponse::status);
        exchange.set_status(status.as_u16());
        let response = result?.map_into_boxed_body();
        if let BodySize::Sized(size) = response.response().body().size() {
            exchange.route.returned.observe(size as f64);
        }
        let kind = response.headers().get(header::CONTENT_TYPE);
        if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            return Ok(response);
        }
        Ok(response.map_body(|_, mut body| {
            let events = stream::poll_fn(move |cx| body.as_pin_mut().poll_next(cx));
            BoxBody::new(BodyStream::new(events.take_until(shutdown)))
        }))
    }
}

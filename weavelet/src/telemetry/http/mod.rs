//! Metrics and traces for an HTTP server.
//!
//! ```
//! # use axum::{Router, routing::get};
//! let router: Router = Router::new()
//!     .route("/users/{id}", get(async || "…"))
//!     .layer(weavelet::http::HttpLayer::new());
//! ```

mod body;
mod exchange;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use weavelet_wire::operator::telemetry::SpanKind;

use crate::base::clock::Tick;
use crate::base::context::{Origin, Scope, Scoped};
use crate::telemetry::trace::{self, OpenSpan};
use body::Ending;
use exchange::{Exchange, RouteMetrics};

pub use body::MeasuredBody;

pub(crate) const HEALTH_PATH: &str = "/debug/weaver/healthz";

/// A tower layer that counts and times requests, begins their traces or continues the client's,
/// and answers `/debug/weaver/healthz`.
///
/// Requests are labelled with axum's route, such as `/users/{id}`, and never with their path. Make
/// the layer in `start` or `run`, and what its handlers log belongs to that component.
#[derive(Clone, Debug)]
pub struct HttpLayer {
    name: &'static str,
    origin: Option<&'static Origin>,
    ending: Option<Ending>,
}

impl HttpLayer {
    /// A layer that labels a request with no route as `unmatched`.
    pub fn new() -> Self {
        Self::named("unmatched")
    }

    /// A layer that labels a request with no route as `name`, for a service that is not axum's.
    pub fn named(name: &'static str) -> Self {
        Self { name, origin: Scope::with(|scope| scope.origin), ending: None }
    }

    /// Ends each response of server-sent events once `shutdown` has come, so that it does not hold up
    /// the node's stop. Browsers then connect again by themselves.
    ///
    /// Pass the component's [`Shutdown`](crate::Shutdown). Other responses are left to finish, since
    /// one that was ended early would look complete.
    #[must_use]
    pub fn end_events_on(self, shutdown: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { ending: Some(Ending::new(shutdown)), ..self }
    }

    /// Gives the scope of a request's handler, and what records the request.
    pub(crate) fn begin(
        &self,
        route: Option<&str>,
        method: &str,
        headers: &http::HeaderMap,
    ) -> (Scope, Exchange) {
        let route = RouteMetrics::of(route.unwrap_or(self.name));

        // A layer further out may have set a deadline, or metadata.
        let mut scope = Scope::capture();
        scope.baggage.keep_tracestate(headers);
        let trace = trace::for_request(headers);
        let span = trace.sampled.then(|| {
            // A client can make a method up, at any length.
            let method = format!("{method:.16}");
            let mut span = OpenSpan::child_of(
                trace,
                format!("{method} {}", route.name),
                SpanKind::Server,
                self.origin,
            );
            span.set_state(&scope.baggage);
            span.set("http.request.method", method);
            span.set("http.route", route.name);
            span
        });
        scope.origin = self.origin.or(scope.origin);
        scope.baggage.trace = Some(span.as_ref().map_or(trace, |span| span.context()));
        (scope, Exchange { route, span, start: Tick::now(), status: 499 })
    }
}

impl Default for HttpLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> tower::Layer<S> for HttpLayer {
    type Service = HttpService<S>;

    fn layer(&self, inner: S) -> HttpService<S> {
        HttpService { layer: self.clone(), inner }
    }
}

/// The service of an [`HttpLayer`].
#[derive(Clone, Debug)]
pub struct HttpService<S> {
    layer: HttpLayer,
    inner: S,
}

impl<S, In, Out> tower::Service<Request<In>> for HttpService<S>
where
    S: tower::Service<Request<MeasuredBody<In>>, Response = Response<Out>>,
    In: http_body::Body<Data = Bytes>,
    Out: http_body::Body<Data = Bytes>,
{
    type Response = Response<MeasuredBody<Out>>;
    type Error = S::Error;
    type Future = HttpFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        if request.uri().path() == HEALTH_PATH {
            return HttpFuture { inner: None, exchange: None, ending: None };
        }
        #[cfg(feature = "axum")]
        let route =
            request.extensions().get::<axum::extract::MatchedPath>().map(|path| path.as_str());
        #[cfg(not(feature = "axum"))]
        let route = None;
        let (mut scope, exchange) =
            self.layer.begin(route, request.method().as_str(), request.headers());
        let request = request.map(|body| MeasuredBody::new(body, exchange.route.received));
        let inner = scope.enter(|| self.inner.call(request));
        HttpFuture {
            inner: Some(scope.around(inner)),
            exchange: Some(exchange),
            ending: self.layer.ending.clone(),
        }
    }
}

pin_project_lite::pin_project! {
    /// The future of an [`HttpService`].
    pub struct HttpFuture<F> {
        // Both are `None` for the health check.
        #[pin]
        inner: Option<Scoped<F>>,
        exchange: Option<Exchange>,
        ending: Option<Ending>,
    }
}

impl<F, Out: http_body::Body, E> Future for HttpFuture<F>
where
    F: Future<Output = Result<Response<Out>, E>>,
{
    type Output = Result<Response<MeasuredBody<Out>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (Some(inner), Some(exchange)) = (this.inner.as_pin_mut(), this.exchange.as_mut())
        else {
            return Poll::Ready(Ok(Response::new(MeasuredBody::fixed("OK\n"))));
        };
        let result = ready!(inner.poll(cx));
        exchange.set_status(result.as_ref().map_or(500, |response| response.status().as_u16()));
        let returned = exchange.route.returned;
        *this.exchange = None;
        Poll::Ready(result.map(|response| {
            let kind = response.headers().get(http::header::CONTENT_TYPE);
            let is_events =
                kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
            let ending = this.ending.take().filter(|_| is_events);
            response.map(|body| MeasuredBody::new(body, returned).until(ending))
        }))
    }
}

//! What is recorded of one HTTP request.

use crate::base::clock::Tick;
use crate::telemetry::metrics::{Counter, Histogram, HistogramCell, Labels};
use crate::telemetry::trace::OpenSpan;

#[derive(Labels)]
struct RouteLabels {
    route: &'static str,
}

#[derive(Labels)]
struct ErrorLabels {
    route: &'static str,
    status: u16,
}

static LATENCY: Histogram<RouteLabels> = Histogram::new(
    "serviceweaver_http_request_latency_micros",
    "The time until the response began, in microseconds.",
)
.counted_as("serviceweaver_http_request_count", "HTTP requests that have ended.");
static ERRORS: Counter<ErrorLabels> =
    Counter::new("serviceweaver_http_error_count", "HTTP responses with a status of 400 or more.");
static RECEIVED: Histogram<RouteLabels> =
    Histogram::new("serviceweaver_http_request_bytes_received", "The sizes of requests' bodies.");
static RETURNED: Histogram<RouteLabels> =
    Histogram::new("serviceweaver_http_request_bytes_returned", "The sizes of responses' bodies.");

/// The series of one route, found with one look-up.
pub(crate) struct RouteMetrics {
    pub(super) name: &'static str,
    latency: &'static HistogramCell,
    pub(crate) received: &'static HistogramCell,
    pub(crate) returned: &'static HistogramCell,
}

impl RouteMetrics {
    /// Routes are written in the app's code, so there are only so many.
    pub(super) fn of(route: &str) -> &'static Self {
        type Routes = std::collections::BTreeMap<&'static str, &'static RouteMetrics>;
        static ROUTES: parking_lot::RwLock<Routes> = parking_lot::RwLock::new(Routes::new());
        if let Some(known) = ROUTES.read().get(route) {
            return known;
        }
        let route: &'static str = String::leak(route.to_owned());
        let [latency, received, returned] =
            [&LATENCY, &RECEIVED, &RETURNED].map(|metric| metric.with(&RouteLabels { route }));
        ROUTES.write().entry(route).or_insert_with(|| {
            Box::leak(Box::new(Self { name: route, latency, received, returned }))
        })
    }
}

/// A request under way. Dropping it records it.
pub(crate) struct Exchange {
    pub(crate) route: &'static RouteMetrics,
    pub(super) span: Option<Box<OpenSpan>>,
    pub(super) start: Tick,
    /// Until there is a response, nginx's code for a client that went away.
    pub(super) status: u16,
}

impl Exchange {
    pub(crate) fn set_status(&mut self, status: u16) {
        self.status = status;
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.route.latency.observe_nanos(self.start.elapsed_nanos());
        if self.status >= 400 {
            ERRORS.with(&ErrorLabels { route: self.route.name, status: self.status }).inc();
        }
        if let Some(span) = &mut self.span {
            span.set("http.response.status_code", self.status);
            if self.status < 499 {
                span.succeed();
            }
        }
    }
}

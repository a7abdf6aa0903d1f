//! What travels with a call: deadline, metadata and trace.

mod baggage;
mod origin;
mod scope;
mod trace;

use std::time::{Duration, Instant};

pub(crate) use baggage::{Baggage, Metadata};
pub(crate) use origin::Origin;
pub(crate) use scope::{Deadline, Scope, ScopeGuard, Scoped};
pub(crate) use trace::TraceContext;

/// The deadline, metadata and trace that calls made here would carry.
///
/// They pass from each method to the calls that it makes, local or remote, with no code of yours.
/// Use this type to read them, to change them, or to take them into a spawned task.
///
/// ```
/// # use std::time::Duration;
/// # use weavelet::CallContext;
/// # #[tokio::main] async fn main() {
/// let context = CallContext::current()
///     .with_timeout(Duration::from_secs(2))
///     .with_metadata("user", "42");
/// let task = tokio::spawn(context.scope(async {
///     assert_eq!(CallContext::current().metadata("user"), Some("42"));
/// }));
/// task.await.unwrap();
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct CallContext(Scope);

impl CallContext {
    /// The context of the running method or [`scope`](Self::scope); outside any, an empty one.
    pub fn current() -> Self {
        Self(Scope::capture())
    }

    /// When calls made in this context fail, if that is set. Otherwise each call has its method's
    /// `timeout`, or else `call_timeout`.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline.instant().map(tokio::time::Instant::into_std)
    }

    /// The metadata under `key`.
    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.0.baggage.metadata.get(key)
    }

    /// All metadata, in the order of its keys.
    pub fn all_metadata(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.baggage.metadata.iter()
    }

    /// The id of the trace, in hex, as logs show it.
    pub fn trace_id(&self) -> Option<String> {
        self.0.baggage.trace.map(|trace| trace.trace_hex())
    }

    /// The value of a W3C `traceparent` header that continues the trace in another system.
    pub fn traceparent(&self) -> Option<String> {
        self.0.baggage.trace.map(|trace| trace.header())
    }

    /// The value of the W3C `tracestate` header to send with it, if the trace came with one.
    pub fn tracestate(&self) -> Option<&str> {
        self.0.baggage.tracestate()
    }

    /// Sets the deadline to `timeout` from now, unless it is already earlier.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.0.deadline = self.0.deadline.shortened(timeout);
        self
    }

    /// Drops the deadline, for work that must go on after its caller has given up.
    #[must_use]
    pub fn without_deadline(mut self) -> Self {
        self.0.deadline = Deadline::None;
        self
    }

    /// Adds or replaces metadata. A call whose metadata exceeds 64 KiB in all fails.
    #[must_use]
    pub fn with_metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.baggage.metadata.insert(key.into(), value.into());
        self
    }

    /// Adds a field to every log entry that is written in this context, on this node and on those that
    /// it calls. The field of a `tracing` span stays in its own process. This counts as metadata for the
    /// limit of 64 KiB.
    ///
    /// ```
    /// # use weavelet::CallContext;
    /// # #[tokio::main] async fn main() {
    /// let context = CallContext::current().with_log_field("request_id", "4f1c");
    /// context.scope(async { tracing::info!("this entry has the id, as have those of its callees") }).await;
    /// # }
    /// ```
    #[must_use]
    pub fn with_log_field(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.0.baggage.metadata.insert_log_field(name, value.to_string());
        self
    }

    /// Runs `future` in this context. The deadline ends the calls that it makes, not the future.
    pub fn scope<F: IntoFuture>(self, future: F) -> impl Future<Output = F::Output> {
        self.0.around(future.into_future())
    }
}

//! The callee's side of a remote call.

use bytes::Bytes;
use tokio::time::Instant;
use weavelet_wire::telemetry::SpanKind;

use super::guard::{self, Guarded};
use super::retry::too_large;
use crate::RemoteError;
use crate::context::{Baggage, Deadline, Scope};
use crate::intercept::{Call, Side};
use crate::interface::{Args, MethodSpec, Reply};
use crate::node::Busy;
use crate::trace::OpenSpan;

/// A call that has come from another process.
pub(crate) struct Incoming {
    pub(crate) caller: &'static str,
    pub(crate) method: usize,
    pub(crate) spec: &'static MethodSpec,
    pub(crate) deadline: Instant,
    pub(crate) baggage: Baggage,
    pub(crate) payload: Bytes,
}

impl Incoming {
    /// Runs the method. The caller keeps `busy` until it has passed the reply on.
    pub(crate) async fn serve(self, busy: &Busy) -> Result<Reply, RemoteError> {
        let Self { caller, method, spec, deadline, mut baggage, payload } = self;
        let unit = busy.unit();
        if deadline <= Instant::now() {
            return Err(guard::expired());
        }
        let component = unit.origin.component.as_str();
        let mut span = baggage.trace.filter(|trace| trace.sampled).map(|parent| {
            OpenSpan::child_of(
                parent,
                format!("{component}.{}", spec.name),
                SpanKind::Server,
                Some(unit.origin),
            )
        });
        baggage.trace = span.as_ref().map(|span| span.context()).or(baggage.trace);

        let call = Call { caller, component, method: spec.name, side: Side::Serving, remote: true };
        let body = async { unit.instance().await?.dispatch(method, Args(payload)).await };
        let scope = Scope { deadline: Deadline::At(deadline), baggage, origin: Some(unit.origin) };
        let served = unit.interceptors.around(call, |reply: &Reply| reply.is_error, body);
        let reply = Guarded::new(scope, !spec.no_retry, served).await?;

        if reply.bytes.len() > unit.max_message.0 {
            return Err(too_large("result", reply.bytes.len(), unit.max_message));
        }
        if let Some(span) = span.as_mut().filter(|_| !reply.is_error) {
            span.succeed();
        }
        Ok(reply)
    }
}

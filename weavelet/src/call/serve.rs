//! The callee's side of a remote call.

use std::mem::take;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;
use weavelet_wire::operator::telemetry::SpanKind;

use super::guard::{self, Guarded};
use super::intercept::{Call, Encoded, Replies, Side};
use super::method::Reply;
use super::{Admitted, Args, Batches, Callee, MethodSpec};
use crate::base::context::{Baggage, Deadline, Scope};
use crate::telemetry::trace::OpenSpan;
use crate::{RemoteError, RemoteErrorKind};

/// A call that has come from another process.
pub(crate) struct Incoming {
    pub(crate) caller: &'static str,
    pub(crate) method: usize,
    pub(crate) spec: &'static MethodSpec,
    pub(crate) baggage: Baggage,
    pub(crate) payload: Bytes,
    pub(crate) upload: Option<Batches>,
}

impl Incoming {
    /// Runs the method, which uses this up. The caller keeps `admitted` until it has passed the reply on.
    ///
    /// Both are lent, so that the call's future stays within the 1 KiB for which glibc is fastest.
    pub(crate) async fn serve(&mut self, admitted: &mut Admitted) -> Result<Reply, RemoteError> {
        let served = self.run(&admitted.in_flight.callee, admitted.allowance.deadline.into()).await;
        admitted.end(served.is_ok());
        served
    }

    async fn run(&mut self, callee: &Callee, deadline: Instant) -> Result<Reply, RemoteError> {
        let Self { caller, method, spec, .. } = *self;
        let mut baggage = take(&mut self.baggage);
        let payload = take(&mut self.payload);
        if deadline <= Instant::now() {
            return Err(guard::expired());
        }
        let component = callee.origin.component.as_str();
        let mut span = baggage.trace.filter(|trace| trace.sampled).map(|parent| {
            OpenSpan::child_of(
                parent,
                format!("{component}.{}", spec.name),
                SpanKind::Server,
                Some(callee.origin),
            )
        });
        span.iter_mut().for_each(|span| span.set_state(&baggage));
        baggage.trace = span.as_ref().map(|span| span.context()).or(baggage.trace);

        let arguments =
            callee.interceptors.reads_values.then(|| Box::new(Encoded(spec, payload.clone())));
        let call = Call {
            caller,
            component,
            method: spec.name,
            side: Side::Serving,
            remote: true,
            arguments,
        };
        let body = pin!(async {
            let implementation = callee.implementation().await?;
            // Nothing else keeps it from starting late, after an interceptor or a lazy start.
            if spec.no_retry && deadline <= Instant::now() {
                return Err(guard::expired());
            }
            let rules = spec.has_stream().then(|| Arc::clone(&callee.streams));
            let mut args = Args::new(spec, payload, rules, self.upload.take());
            args.is_audited = callee.audits[method].is_due();
            implementation.dispatch(method, args).await
        });
        // The caller keeps the time of a method that takes a stream.
        let deadline = if spec.takes_stream { Deadline::None } else { Deadline::At(deadline) };
        let scope = Scope { deadline, baggage, origin: Some(callee.origin) };
        let served = callee.interceptors.around(call, spec, &Replies, body);
        let reply = Guarded::method(scope, spec, served).await?;

        callee.audits[method].tell(component, spec, reply.changed);
        if reply.bytes.len() > callee.max_message.0 {
            let size = reply.bytes.len();
            let limit = callee.max_message;
            let message = format_args!("the result is {size} bytes, and `max_message` is {limit}");
            return Err(RemoteError::interrupted(RemoteErrorKind::TooLarge, message));
        }
        if let Some(span) = span.as_mut().filter(|_| !reply.is_error) {
            span.succeed();
        }
        Ok(reply)
    }
}

//! Calls from outside: each method is a unary RPC with JSON in and out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};
use weavelet_wire::codec::Encoder;
use weavelet_wire::external::{METADATA_PREFIX, from_message, service_name, to_message};

use super::{Client, HttpRequest, HttpResponse, Server, control};
use crate::base::context::{Baggage, TraceContext};
use crate::call::Incoming;
use crate::call::MethodSpec;
use crate::node::EXTERNAL;
use crate::policy::{Allowance, Limit, Refusal};
use crate::{RemoteError, RemoteErrorKind};

/// When the node stops, a client has this long to read its answer.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(300);

impl Server {
    pub(super) async fn external(
        self: Arc<Self>,
        request: HttpRequest,
        client: &Client,
    ) -> Result<HttpResponse, Status> {
        let (node, limits) = (&self.node, self.node.graph.plan.limits);
        let path = request.uri().path().trim_start_matches('/');
        let found = path.split_once('/').and_then(|(service, name)| {
            let is_it = |id: usize| service_name(node.graph.full_name(id)) == service;
            let part = node.graph.components().find(|part| is_it(part.id))?;
            let mut methods = part.callee.methods.iter().enumerate();
            Some((part, methods.find(|(_, spec)| spec.name == name)?))
        });
        let (part, (method, spec)) =
            found.ok_or_else(|| Status::unimplemented("this node has no such method"))?;

        let timeout = [grpc_timeout(request.headers()), spec.timeout].into_iter().flatten().min();
        let total = timeout.unwrap_or(limits.call_timeout);
        let allowance = Allowance { deadline: (Instant::now() + total).into_std(), total };
        let baggage = baggage(request.headers());
        let full = |limit: Limit| Status::resource_exhausted(format!("the node {limit}"));
        let mut upload = self.uploads.take(0).map_err(full)?;
        let admit = move |bytes| upload.grow(bytes).map_err(full);
        let message = control::read(request, limits.max_message.0, admit).await?;
        let _active = client.activity.begin_request();
        let payload =
            from_message(&message).map_err(str::to_owned).and_then(|json| arguments(spec, json));
        let payload = payload.map_err(|cause| {
            Status::invalid_argument(format!(
                "{cause}; the method is `{}.{}`",
                part.label(),
                spec.signature
            ))
        })?;
        let mut admitted = part.callee.admit(method, message.len(), allowance).map_err(
            |refusal| match refusal {
                Refusal::NotServing(state) => {
                    Status::unavailable(format!("the component is {state}"))
                }
                Refusal::Overloaded(limit) => full(limit),
            },
        )?;

        // Keeps the node until the answer has had time to leave, or the client has hung up.
        let (tracked, (_answered, answer)) = (self.streams.token(), oneshot::channel::<()>());
        client.executor.spawn(async move {
            let _ = answer.await;
            tokio::time::sleep(FLUSH_TIMEOUT).await;
            drop(tracked);
        });

        let incoming =
            Incoming { caller: EXTERNAL, method, spec, baggage, payload: payload.into() };
        let task = tokio::spawn(async move { incoming.serve(&mut admitted).await });
        let served = if spec.no_retry { task.await } else { AbortOnDropHandle::new(task).await };
        let reply = served
            .map_err(|error| Status::internal(error.to_string()))?
            .map_err(|error| status(&error))?;
        let json = (spec.returns.to_json)(&reply.bytes).map_err(Status::internal)?;
        if reply.is_error {
            return Err(Status::unknown(json));
        }
        Ok(control::respond(to_message(&json).into()))
    }
}

/// Turns a JSON object of arguments into the payload that a stub would send.
fn arguments(spec: &MethodSpec, json: &str) -> Result<Vec<u8>, String> {
    let json = if json.trim().is_empty() { "{}" } else { json };
    let mut given: BTreeMap<String, &RawValue> = serde_json::from_str(json)
        .map_err(|error| format!("the arguments are not a JSON object: {error}"))?;
    if let Some(unknown) = given.keys().find(|key| !spec.args.iter().any(|(name, _)| name == key)) {
        return Err(format!("there is no argument `{unknown:.64}`"));
    }
    let mut out = Encoder::default();
    for (name, arg) in spec.args {
        match given.remove(*name) {
            Some(value) => (arg.from_json)(value.get(), &mut out)
                .map_err(|e| format!("argument `{name}`: {e:.512}"))?,
            None => (arg.from_json)("null", &mut out)
                .map_err(|_| format!("argument `{name}` is missing"))?,
        }
    }
    Ok(out.into_bytes())
}

fn baggage(headers: &http::HeaderMap) -> Baggage {
    let mut baggage = Baggage { trace: TraceContext::from_headers(headers), ..Baggage::default() };
    for (name, value) in headers {
        if let Some(key) = name.as_str().strip_prefix(METADATA_PREFIX) {
            baggage
                .metadata
                .insert(key.to_owned(), String::from_utf8_lossy(value.as_bytes()).into_owned());
        }
    }
    baggage
}

/// gRPC writes up to eight digits, then a unit.
fn grpc_timeout(headers: &http::HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (number, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let nanos = [
        ("n", 1),
        ("u", 1e3 as u64),
        ("m", 1e6 as u64),
        ("S", 1e9 as u64),
        ("M", 6e10 as u64),
        ("H", 36e11 as u64),
    ];
    let (_, nanos) = nanos.into_iter().find(|(own, _)| *own == unit)?;
    Some(Duration::from_nanos(number.parse::<u64>().ok()?.saturating_mul(nanos)))
}

fn status(error: &RemoteError) -> Status {
    let code = match error.kind() {
        RemoteErrorKind::DeadlineExceeded => Code::DeadlineExceeded,
        RemoteErrorKind::Overloaded | RemoteErrorKind::TooLarge => Code::ResourceExhausted,
        RemoteErrorKind::Encoding | RemoteErrorKind::Panicked => Code::Internal,
        RemoteErrorKind::Incompatible => Code::Unimplemented,
        RemoteErrorKind::Denied => Code::PermissionDenied,
        RemoteErrorKind::Unavailable => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}

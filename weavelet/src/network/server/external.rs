//! Calls from outside: each method is an RPC with JSON in and out, and a server stream if it returns one.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select;
use futures_util::{FutureExt, StreamExt, stream};
use serde_json::value::RawValue;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};
use weavelet_wire::codec::{Decoder, Encoder};
use weavelet_wire::operator::control::GetKey;
use weavelet_wire::operator::external::{METADATA_PREFIX, from_message, service_name, to_message};

use super::messages::{read, respond};
use super::{Client, HttpRequest, HttpResponse, Server};
use crate::base::context::Baggage;
use crate::call::{Args, Batches, Incoming, MethodSpec, ToJson, relay};
use crate::node::{EXTERNAL, HostedPart, Node};
use crate::policy::{Allowance, Limit, Refusal};
use crate::telemetry::{logs, trace};
use crate::{RemoteError, RemoteErrorKind};

impl Server {
    pub(super) async fn external(
        self: Arc<Self>,
        request: HttpRequest,
        client: &Client,
    ) -> Result<HttpResponse, Status> {
        let node = &self.node;
        let limits = self.node.graph.plan.limits;
        let path = request.uri().path().trim_start_matches('/');
        let (service, name) = path.split_once('/').unwrap_or_default();
        let (part, method, spec) = find(node, service, name)?;
        // The arguments are left out, since they may be secrets.
        logs::audit(format_args!("calls `{}.{name}`", part.label()), client.address);

        let timeout = [grpc_timeout(request.headers()), spec.timeout].into_iter().flatten().min();
        let total = timeout.unwrap_or(limits.call_timeout);
        let allowance = Allowance { deadline: (Instant::now() + total).into_std(), total };
        let baggage = baggage(request.headers());
        let full = |limit: Limit| Status::resource_exhausted(format!("the node {limit}"));
        let mut upload = self.uploads.take(0).map_err(full)?;
        let admit = move |bytes| upload.grow(bytes).map_err(full);
        let message = read(request, limits.max_message.0, admit).await?;
        let active = client.activity.begin_request();
        let json = from_message(&message).map_err(|cause| misfit(part, spec, cause))?;
        let (payload, upload) =
            arguments(spec, json).map_err(|cause| misfit(part, spec, &cause))?;
        let mut admitted = part.callee.admit(method, message.len(), allowance).map_err(
            |refusal| match refusal {
                Refusal::NotServing(state) => {
                    Status::unavailable(format!("the component is {state}"))
                }
                Refusal::Overloaded(limit) => full(limit),
            },
        )?;

        let answered = client.answers.begin(&self, &client.executor);
        let mut incoming = Incoming { caller: EXTERNAL, method, spec, baggage, payload, upload };
        let task = tokio::spawn(async move { (incoming.serve(&mut admitted).await, admitted) });
        let served =
            async { if spec.no_retry { task.await } else { AbortOnDropHandle::new(task).await } };
        let served = tokio::select! {
            biased;
            served = served => served,
            // A method that takes a stream leaves the time to its caller.
            () = tokio::time::sleep_until(allowance.deadline.into()), if spec.takes_stream => {
                return Err(Status::deadline_exceeded("no answer came before the deadline"));
            }
        };
        let (reply, admitted) = served.map_err(|error| Status::internal(error.to_string()))?;
        let reply = reply.map_err(|error| status(&error))?;
        let result = message_of(spec.returns.to_json, &mut Decoder::new(&reply.bytes))?;
        let Some((batches, to_json)) = reply.stream.zip(spec.returns.item_to_json) else {
            return Ok(respond(stream::iter([Ok(result)])));
        };

        // A client that does not read must not hold up a drain.
        let rules = &node.graph.streams;
        let (feed, batches) = relay(batches, rules.stopping());
        let cutoff = rules.cutoff(crate::call::Role::Result);
        let relay = async move {
            let _held = (admitted, answered, active);
            select(pin!(feed), pin!(cutoff)).await;
        };
        tokio::spawn(relay.boxed());
        Ok(respond(batches.flat_map(move |batch| stream::iter(messages(to_json, batch)))))
    }
}

fn find<'a>(
    node: &'a Node,
    service: &str,
    name: &str,
) -> Result<(&'a HostedPart, usize, &'static MethodSpec), Status> {
    let part =
        node.graph.components().find(|part| service_name(node.graph.full_name(part.id)) == service);
    let found = part.and_then(|part| {
        let (index, spec) =
            part.callee.methods.iter().enumerate().find(|(_, spec)| spec.name == name)?;
        Some((&**part, index, spec))
    });
    found.ok_or_else(|| Status::unimplemented("this node has no such method"))
}

/// The routing key that a stub would give these arguments.
pub(super) fn key(node: &Node, request: &GetKey) -> Result<Option<u64>, Status> {
    let (part, _, spec) = find(node, &service_name(&request.component), &request.method)?;
    let (payload, _) =
        arguments(spec, &request.arguments).map_err(|cause| misfit(part, spec, &cause))?;
    spec.key
        .map_or(Ok(None), |key| key(Args::new(spec, payload, None, None)))
        .map_err(|error| status(&error))
}

fn misfit(part: &HostedPart, spec: &MethodSpec, cause: &str) -> Status {
    Status::invalid_argument(format!(
        "{cause}; the method is `{}.{}`",
        part.label(),
        spec.signature
    ))
}

/// Turns a JSON object of arguments into the payload and the stream that a stub would send.
fn arguments(spec: &MethodSpec, json: &str) -> Result<(Bytes, Option<Batches>), String> {
    let json = if json.trim().is_empty() { "{}" } else { json };
    let mut given: BTreeMap<String, &RawValue> = serde_json::from_str(json)
        .map_err(|error| format!("the arguments are not a JSON object: {error}"))?;
    if let Some(unknown) = given.keys().find(|key| !spec.args.iter().any(|(name, _)| name == key)) {
        return Err(format!("there is no argument `{unknown:.64}`"));
    }
    let mut payload = Encoder::default();
    let mut items = None;
    for (name, arg) in spec.args {
        let out = if arg.is_stream { items.insert(Encoder::default()) } else { &mut payload };
        match given.remove(*name) {
            Some(value) => (arg.from_json)(value.get(), out)
                .map_err(|e| format!("argument `{name}`: {e:.512}"))?,
            None => {
                (arg.from_json)("null", out).map_err(|_| format!("argument `{name}` is missing"))?
            }
        }
    }
    Ok((
        payload.into_payload(),
        items.map(|items| stream::iter([Ok(items.into_payload())]).boxed()),
    ))
}

/// Reads a result or an item. An error of the method's own becomes the status `Unknown`.
fn message_of(to_json: ToJson, from: &mut Decoder<'_>) -> Result<Bytes, Status> {
    let json = to_json(from).map_err(Status::internal)?.map_err(Status::unknown)?;
    Ok(to_message(&json).into())
}

/// A message for each item. gRPC has no way to go on after an error.
fn messages(to_json: ToJson, batch: Result<Bytes, RemoteError>) -> Vec<Result<Bytes, Status>> {
    let batch = match batch {
        Ok(batch) => batch,
        Err(error) => return vec![Err(status(&error))],
    };
    let mut from = Decoder::new(&batch);
    let mut messages = Vec::new();
    while from.remaining() > 0 && messages.last().is_none_or(Result::is_ok) {
        messages.push(message_of(to_json, &mut from));
    }
    messages
}

fn baggage(headers: &http::HeaderMap) -> Baggage {
    let mut baggage = Baggage { trace: Some(trace::for_request(headers)), ..Baggage::default() };
    baggage.keep_tracestate(headers);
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
    let (_, nanos) = nanos.into_iter().find(|(name, _)| *name == unit)?;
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

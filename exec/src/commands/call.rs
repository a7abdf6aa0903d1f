//! `weaver call`.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use tonic::{Code, Status};
use weavelet_wire::operator::control::{ComponentStatus, GetKey, GetMethods};
use weavelet_wire::operator::external::METADATA_PREFIX;
use weavelet_wire::peer::handshake::{MethodOffer, Offer, State};
use weavelet_wire::peer::routing::RoutingId;
use weavelet_wire::root_cause;
use weaver_topology::{Manifest, parse_duration, printable, short_name, suggest};

use crate::base::error::Exit;
use crate::fleet::{Contact, Fleet, NodeInstance, TIMEOUT};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Component.method
    method: String,
    /// The arguments, as a JSON object by name; a stream is an array
    #[arg(default_value = "{}")]
    arguments: String,
    /// Metadata to send with the call; keys are in lower case
    #[arg(long, value_name = "KEY=VALUE", value_parser = metadata)]
    metadata: Vec<(AsciiMetadataKey, AsciiMetadataValue)>,
    /// The call's deadline [default: the topology's `call_timeout`]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Call a replica on this node [default: the one of the routing key, or else any that is ready]
    #[arg(long)]
    node: Option<String>,
    /// Call every replica, and print {"node", "address", "result"} for each; exit 1 if any is missed
    #[arg(long)]
    all: bool,
}

/// A replica that hosts the component.
struct Target<'a> {
    replica: &'a NodeInstance,
    contact: &'a Contact,
    state: State,
}

fn metadata(text: &str) -> Result<(AsciiMetadataKey, AsciiMetadataValue), &'static str> {
    let pair = text.split_once('=').and_then(|(key, value)| {
        Some((format!("{METADATA_PREFIX}{key}").parse().ok()?, value.parse().ok()?))
    });
    pair.ok_or("expected KEY=VALUE, with a key of letters, digits and dashes")
}

fn misuse(message: &str) -> anyhow::Error {
    note!("error: {message}");
    Exit(2).into()
}

pub(crate) async fn run(fleet: Fleet, options: Options) -> Result<()> {
    if let Some(node) = &options.node {
        fleet
            .topology
            .find_node(node)
            .map_err(|problem| misuse(&format!("{}; {}", problem.message, problem.help)))?;
    }
    let Some((component, method)) = options.method.rsplit_once('.') else {
        return Err(misuse("name a method as `Component.method`; `weaver describe` lists them"));
    };
    let replicas = fleet.replicas().await;
    let (component, mut targets) = find_targets(&replicas, component)?;
    targets.retain(|target| {
        options.node.as_deref().is_none_or(|node| node == target.replica.node.as_str())
    });
    targets.sort_by_key(|target| target.state as u8);
    if targets.iter().any(|target| target.state.takes_calls()) {
        targets.retain(|target| target.state != State::Standby);
    }
    let Some(first) = targets.first() else {
        bail!(
            "node `{}` is down, or does not host `{component}`",
            options.node.unwrap_or_default()
        );
    };
    let offer = find_method(first.replica, component, method).await?;
    let call = Call {
        unanswered: Cell::new(0),
        component,
        method,
        timeout: options.timeout.unwrap_or(fleet.topology.limits.call_timeout),
        options: &options,
    };
    if !options.all {
        let key = if offer.is_routed { call.key(first).await? } else { None };
        let rank = |Target { contact, state, .. }: &&Target<'_>| {
            let id = RoutingId::new(contact.status.routing_id, contact.address);
            (*state as u8, contact.priority, key.map(|key| id.rank(key)))
        };
        return call
            .make(targets.iter().min_by_key(rank).unwrap_or(first), |json| say!("{json}"))
            .await;
    }

    let mut is_whole = call.make_on_all(&targets).await?;
    let is_wanted = |node: &str| options.node.as_deref().is_none_or(|wanted| wanted == node);
    let down = replicas
        .iter()
        .filter(|replica| replica.contact.is_err() && is_wanted(replica.node.as_str()));
    for NodeInstance { node, address, .. } in down {
        let own = fleet.topology.nodes.iter().filter(|listed| listed.name.value == *node);
        let mut hosted = own.flat_map(|listed| &listed.components);
        if hosted.any(|name| Manifest::find_among(&[component], &name.value).is_ok()) {
            note!("error: node `{node}` at {address} is down, and has missed the call");
            is_whole = false;
        }
    }
    is_whole.then_some(()).ok_or_else(|| Exit(1).into())
}

struct Call<'a> {
    /// On how many replicas the method is running.
    unanswered: Cell<usize>,
    /// The full name.
    component: &'a str,
    method: &'a str,
    timeout: Duration,
    options: &'a Options,
}

impl Call<'_> {
    /// Only the app knows the types of the arguments, and so a node works the key out.
    async fn key(&self, target: &Target<'_>) -> Result<Option<u64>> {
        let [component, method, arguments] =
            [self.component, self.method, &self.options.arguments].map(str::to_owned);
        let request = GetKey { component, method, arguments };
        let answer = timeout(TIMEOUT, target.contact.channel.ask(&request)).await;
        let answer =
            answer.map_err(|_| anyhow!("no answer came in {TIMEOUT:?}; the call was not made"))?;
        answer.map_err(|status| self.explain(&status))
    }

    /// Gives `show` the result, or each item of a stream as it comes.
    async fn make(&self, target: &Target<'_>, show: impl Fn(&str)) -> Result<()> {
        let Self { component, method, options, .. } = *self;
        let mut request = tonic::Request::new(());
        request.set_timeout(self.timeout);
        for (key, value) in options.metadata.iter().cloned() {
            request.metadata_mut().insert(key, value);
        }
        let call = target.contact.channel.call(
            component,
            method,
            &options.arguments,
            request.into_parts().0,
        );
        self.unanswered.update(|count| count + 1);
        let answer = timeout(self.timeout + Duration::from_secs(1), call).await;
        self.unanswered.update(|count| count - 1);
        // A stream may never end. But leaving earlier would cancel the call on a slower replica.
        if self.unanswered.get() == 0 {
            crate::base::output::end_with_reader();
        }
        let Ok(answer) = answer else {
            bail!("{}: no answer came in {:?}; it may have run", options.method, self.timeout);
        };
        let mut results = answer.map_err(|status| self.explain(&status))?;
        while let Some(json) = results.next().await {
            show(&json.map_err(|status| self.explain(&status))?);
        }
        Ok(())
    }

    /// Whether it has succeeded on all.
    async fn make_on_all(&self, targets: &[Target<'_>]) -> Result<bool> {
        let make = async |target: &Target<'_>| {
            let NodeInstance { node, address, .. } = target.replica;
            let place = format!(r#""node":"{node}","address":{}"#, serde_json::json!(address));
            match self.make(target, |json| say!(r#"{{{place},"result":{json}}}"#)).await {
                Err(error) if !error.is::<Exit>() => {
                    note!("error: node `{node}` at {address}: {error}");
                    Ok(false)
                }
                ended => ended.map(|()| true),
            }
        };
        join_all(targets.iter().map(make))
            .await
            .into_iter()
            .try_fold(true, |all, one| Ok(all & one?))
    }

    fn explain(&self, status: &Status) -> anyhow::Error {
        let method = &self.options.method;
        let cause = root_cause(status);
        match status.code() {
            Code::InvalidArgument => misuse(&cause),
            Code::Unknown if std::error::Error::source(status).is_none() => {
                anyhow!("{method} returned the error {cause}")
            }
            _ => anyhow!("{method}: {cause}"),
        }
    }
}

async fn find_method(replica: &NodeInstance, component: &str, method: &str) -> Result<MethodOffer> {
    let offers: Vec<Offer> =
        replica.ask(&GetMethods {}, TIMEOUT).await.map_err(|cause| anyhow!(cause))?;
    let own = offers.into_iter().filter(|offer| offer.name == component);
    let methods: Vec<_> = own.flat_map(|offer| offer.methods).collect();
    methods.iter().find(|known| known.name == method).cloned().ok_or_else(|| {
        let signatures: String =
            methods.iter().map(|known| format!("\n  {}", printable(&known.signature))).collect();
        let hint = match methods.is_empty() {
            true => "it has none at all".to_owned(),
            false => suggest(method, methods.iter().map(|known| &known.name)),
        };
        misuse(&format!("`{component}` has no method `{}`; {hint}{signatures}", printable(method)))
    })
}

/// The component's full name, and its replicas that are up.
fn find_targets<'a>(
    replicas: &'a [NodeInstance],
    written: &str,
) -> Result<(&'a str, Vec<Target<'a>>)> {
    let up = replicas.iter().filter_map(|replica| {
        Some((replica, replica.contact.as_ref().map_err(|cause| replica.warn(cause)).ok()?))
    });
    let up: Vec<_> = up.collect();
    let hosted = || {
        up.iter().flat_map(|&(replica, contact)| {
            contact.status.components.iter().map(move |c| (replica, contact, c))
        })
    };
    let mut names: Vec<&str> = hosted().map(|(.., component)| component.name.as_str()).collect();
    names.sort_unstable();
    names.dedup();
    let name = match Manifest::find_among(&names, written) {
        Ok(index) => names[index],
        Err(_) if up.len() < replicas.len() => {
            let short = names.iter().map(|name| short_name(name));
            let hint = if names.is_empty() {
                String::new()
            } else {
                format!("; {}", suggest(written, short))
            };
            bail!("no node that is up hosts `{}`{}", printable(written), printable(&hint))
        }
        Err(invalid) => return Err(misuse(&printable(&invalid.to_string()))),
    };
    let targets = hosted().filter(|(.., component)| component.name == name);
    let target = |(replica, contact, component): (_, _, &ComponentStatus)| Target {
        replica,
        contact,
        state: component.state,
    };
    Ok((name, targets.map(target).collect()))
}

//! `weaver call`.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tonic::Code;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use weavelet_wire::control::GetMethods;
use weavelet_wire::external::METADATA_PREFIX;
use weavelet_wire::handshake::{Offer, State};
use weavelet_wire::root_cause;
use weaver_topology::{Manifest, parse_duration, printable, short_name, suggest};

use crate::error::Exit;
use crate::remote::{Contact, Fleet, Replica, TIMEOUT};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Component.method
    method: String,
    /// The arguments, as a JSON object by name
    #[arg(default_value = "{}")]
    arguments: String,
    /// Metadata to send with the call; keys are in lower case
    #[arg(long, value_name = "KEY=VALUE", value_parser = metadata)]
    metadata: Vec<(AsciiMetadataKey, AsciiMetadataValue)>,
    /// The call's deadline [default: the topology's `call_timeout`]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Call a replica on this node [default: the first that is ready; keys are not routed]
    #[arg(long)]
    node: Option<String>,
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
    let (replica, contact, component) = choose(&replicas, component, options.node.as_deref())?;

    let offers: Vec<Offer> =
        replica.ask(&GetMethods {}, TIMEOUT).await.map_err(|cause| anyhow!(cause))?;
    let methods: Vec<_> = offers
        .iter()
        .filter(|offer| offer.name == component)
        .flat_map(|offer| &offer.methods)
        .collect();
    if !methods.iter().any(|known| known.name == method) {
        let signatures: String =
            methods.iter().map(|known| format!("\n  {}", printable(&known.signature))).collect();
        let hint = match methods.is_empty() {
            true => "it has none at all".to_owned(),
            false => suggest(method, methods.iter().map(|known| &known.name)),
        };
        return Err(misuse(&format!(
            "`{component}` has no method `{}`; {hint}{signatures}",
            printable(method)
        )));
    }

    let timeout = options.timeout.unwrap_or(fleet.topology.limits.call_timeout);
    let mut request = tonic::Request::new(());
    request.set_timeout(timeout);
    for (key, value) in options.metadata {
        request.metadata_mut().insert(key, value);
    }
    let call = contact.channel.call(component, method, options.arguments, request.into_parts().0);
    match tokio::time::timeout(timeout + Duration::from_secs(1), call).await {
        Ok(Ok(json)) => say!("{json}"),
        Ok(Err(status)) if status.code() == Code::InvalidArgument => {
            return Err(misuse(&root_cause(&status)));
        }
        Ok(Err(status))
            if status.code() == Code::Unknown && std::error::Error::source(&status).is_none() =>
        {
            bail!("{} returned the error {}", options.method, root_cause(&status));
        }
        Ok(Err(status)) => bail!("{}: {}", options.method, root_cause(&status)),
        Err(_) => bail!("{}: no answer came in {timeout:?}; it may have run", options.method),
    }
    Ok(())
}

/// The replica to call, and the component's full name.
fn choose<'a>(
    replicas: &'a [Replica],
    written: &str,
    node: Option<&str>,
) -> Result<(&'a Replica, &'a Contact, &'a str)> {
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
    let best = hosted()
        .filter(|(replica, _, component)| {
            component.name == name && node.is_none_or(|node| node == replica.node.as_str())
        })
        .min_by_key(|(.., component)| component.state != State::Ready);
    best.map(|(replica, contact, _)| (replica, contact, name)).ok_or_else(|| {
        anyhow!("node `{}` is down, or does not host `{name}`", node.unwrap_or_default())
    })
}

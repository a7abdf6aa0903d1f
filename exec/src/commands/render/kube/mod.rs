//! `weaver render kube`.

mod check;
mod names;
mod pod;
mod volumes;
mod yaml;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use weaver_topology::{Cluster, Deployment, Limits, Node, credential};

use crate::app::Platform;
use crate::derive::{self, NodeSketch};
use crate::error::{checked, mistake};
use crate::file::{Mode, write_file};
use crate::release::{self, Release};
use names::{Names, Ports};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The image that will be built from the Containerfile
    #[arg(long, value_parser = image)]
    image: String,
    /// The `weaver` to put in the image [default: this one]
    #[arg(long, value_name = "PATH")]
    cli: Option<PathBuf>,
}

fn image(text: &str) -> Result<String, &'static str> {
    let is_legal = !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:@[]".contains(c));
    is_legal.then(|| text.to_owned()).ok_or("expected a reference such as example.com/shop:v1")
}

const CONTAINERFILE: &str = "\
# The base needs a C library as new as that of the machine that built the binaries.
ARG BASE=debian:stable-slim
FROM $BASE
COPY image/ /app/
WORKDIR /app
USER 65532:65532
ENTRYPOINT [\"/app/.weaver/weaver\"]
";

pub(super) fn render(
    deployment: &Deployment,
    options: &Options,
    out: &Path,
) -> Result<BTreeMap<String, String>> {
    let Deployment { config, topology, manifest, .. } = deployment;
    if manifest.has_literal_secrets
        || config.secret_variables().iter().any(|name| config.env.iter().any(|set| set.0 == *name))
    {
        let cause = format!(
            "{} holds a secret's value, which would end up in a ConfigMap",
            config.path().display()
        );
        return Err(mistake(
            cause,
            "write the secret as `{ file = … }` or `{ env = … }`, and keep its value out of `env`",
        ));
    }
    checked(|report| {
        check::check(deployment, report);
        Some(())
    })?;

    let names = Names::new(&config.name, topology);
    let files = json!({ release::CONFIG: config.text(), release::TOPOLOGY: cluster_topology(deployment, &names) });
    let checksum = release::hash(files.to_string().as_bytes());
    let mut objects = vec![
        json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": names.metadata(&names.release(), None), "data": files }),
    ];
    let mut listeners = BTreeMap::new();
    for (index, node) in topology.nodes.iter().enumerate() {
        objects.push(headless_service(node, &names));
        objects.push(pod::deployment(deployment, index, &names, &options.image, &checksum));
        objects.extend(autoscaler(node, &names));
        objects.extend(disruption_budget(node, &names));
        for (listener, address) in &node.listeners {
            listeners.entry(listener.as_str()).or_insert_with(|| {
                listener_service(listener, address.port, &topology.kube, &names)
            });
        }
    }

    let cli = options.cli.clone().map_or_else(std::env::current_exe, Ok)?;
    if !Platform::of(&cli).is_ok_and(Platform::is_linux) {
        let cause =
            format!("{} is not a program for Linux, and so cannot go into an image", cli.display());
        return Err(mistake(cause, "build and render on Linux, in a container if need be"));
    }
    // What an earlier run put there may no longer belong in the image.
    let image = out.join("image");
    if image.join(release::CLI).exists() {
        std::fs::remove_dir_all(&image)
            .with_context(|| format!("cannot remove {}", image.display()))?;
    }
    let public = Release::files(config, topology, &cli)?
        .into_iter()
        .filter(|file| file.mode != Mode::Private && file.path != Path::new(release::TOPOLOGY));
    for file in public {
        let contents =
            weaver_topology::read_regular(&file.source).map_err(|error| file.unreadable(&error))?;
        write_file(&image.join(&file.path), contents, file.mode)?;
    }
    for task in manifest.release_tasks().map(|task| &manifest.tasks[task].name) {
        note!(
            "warning: the manifests do not run the release task `{task}`; run it with `weaver task` before you apply them"
        );
    }
    volumes::explain_secrets(deployment, &names);
    let resources = Vec::from_iter(
        ["release.yaml"].into_iter().chain((!listeners.is_empty()).then_some("traffic.yaml")),
    );
    let kustomization = json!({ "apiVersion": "kustomize.config.k8s.io/v1beta1", "kind": "Kustomization", "resources": resources });
    let files = [
        ("release.yaml", yaml::documents(&objects)?),
        ("traffic.yaml", yaml::documents(&Vec::from_iter(listeners.into_values()))?),
        ("kustomization.yaml", yaml::documents(&[kustomization])?),
        ("Containerfile", CONTAINERFILE.to_owned()),
    ];
    Ok(files
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| (name.to_owned(), text))
        .collect())
}

fn has_tls(Deployment { topology, .. }: &Deployment) -> bool {
    topology.tls.is_some() || topology.nodes.iter().any(|node| node.kube.tls_secret.is_some())
}

/// The topology as pods see it: each node at its headless Service.
fn cluster_topology(deployment: &Deployment, names: &Names) -> String {
    let nodes = deployment.topology.nodes.iter().map(|node| {
        let ports = Ports::of(node);
        let mut more = vec![
            ("dial_address".to_owned(), format!("{}:{}", names.node(node), ports.peers).into()),
            ("admin".to_owned(), format!(":{}", ports.admin).into()),
        ];
        let env: Vec<String> =
            node.env.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let tasks: Vec<String> = node.tasks.iter().map(|task| task.value.clone()).collect();
        let lists =
            [("env", env), ("tasks", tasks)].into_iter().filter(|(_, list)| !list.is_empty());
        more.extend(lists.map(|(key, list)| (key.to_owned(), list.into())));
        let mut listeners = Vec::new();
        for (name, port) in &ports.listeners {
            if !node.listener_tls.contains_key(name)
                && deployment.topology.kube.exposure(name).tls_secret.is_none()
            {
                listeners.push((name.clone(), format!(":{port}")));
                continue;
            }
            let [cert, key] = ["cert", "key"].map(|what| {
                format!("{}/{}", volumes::SECRETS, credential::for_listener(&node.name, name, what))
            });
            let values = [("address", format!(":{port}")), ("cert", cert), ("key", key)];
            more.extend(
                values.map(|(key, value)| (format!("listeners.{name}.{key}"), value.into())),
            );
        }
        let components = node.components.iter().map(|name| name.value.clone()).collect();
        let (name, address) = (node.name.to_string(), format!(":{}", ports.peers));
        NodeSketch { name, address, components, listeners, more, ..NodeSketch::default() }
    });
    let Limits {
        call_timeout,
        drain_timeout,
        max_message,
        max_calls,
        peer_timeout,
        fail_fast_after,
    } = deployment.topology.limits;
    let mut toml = derive::toml(deployment.topology.id.as_str(), false, nodes);
    toml += &format!("\n[limits]\nmax_message = \"{max_message}\"\nmax_calls = {max_calls}\n");
    // An app that was built with an older library knows neither of the last two.
    let times = [
        ("call_timeout", Some(call_timeout)),
        ("drain_timeout", Some(drain_timeout)),
        ("peer_timeout", Some(peer_timeout).filter(|&own| own != Limits::default().peer_timeout)),
        ("fail_fast_after", fail_fast_after),
    ];
    for (key, time) in times {
        toml.extend(time.map(|time| format!("{key} = \"{}\"\n", humantime::format_duration(time))));
    }
    toml
}

fn headless_service(node: &Node, names: &Names) -> Value {
    json!({
        "apiVersion": "v1", "kind": "Service", "metadata": names.metadata(&names.node(node), Some(node)),
        "spec": {
            "clusterIP": "None",
            // Nodes tell each other when they are ready, and may need each other to become so.
            "publishNotReadyAddresses": true,
            "selector": names.labels(Some(node)),
            "ports": [{ "name": "weaver-peers", "port": Ports::of(node).peers }],
        },
    })
}

/// Its name has no id, and its selector has: applying it moves the traffic to this release.
fn listener_service(listener: &str, port: u16, cluster: &Cluster, names: &Names) -> Value {
    let mut selector = names.labels(None);
    selector[names::listener_label(listener)] = "true".into();
    let port = json!({ "name": names::port(listener), "port": if port == 0 { 80 } else { port }, "targetPort": names::port(listener) });
    json!({
        "apiVersion": "v1", "kind": "Service", "metadata": { "name": names.listener(listener), "namespace": cluster.namespace },
        "spec": { "type": cluster.exposure(listener).service_type, "selector": selector, "ports": [port] },
    })
}

fn disruption_budget(node: &Node, names: &Names) -> Option<Value> {
    (pod::most_replicas(node) > 1).then(|| json!({
        "apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": names.metadata(&names.node(node), Some(node)),
        "spec": { "maxUnavailable": 1, "selector": { "matchLabels": names.labels(Some(node)) } },
    }))
}

fn autoscaler(node: &Node, names: &Names) -> Option<Value> {
    let scale = node.kube.autoscale?;
    let cpu = json!({ "name": "cpu", "target": { "type": "Utilization", "averageUtilization": scale.cpu_percent } });
    Some(json!({
        "apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": names.metadata(&names.node(node), Some(node)),
        "spec": {
            "scaleTargetRef": { "apiVersion": "apps/v1", "kind": "Deployment", "name": names.node(node) },
            "minReplicas": scale.min, "maxReplicas": scale.max, "metrics": [{ "type": "Resource", "resource": cpu }],
        },
    }))
}

//! What a pod mounts: both files, its own node's keys and secrets, and its claims.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};
use weaver_topology::{Deployment, Kube, credential, printable};

use super::Pod;
use crate::kube::api;
use crate::kube::render::names::Names;

pub(in crate::kube::render) const CONFIG: &str = "/etc/weaver";
pub(in crate::kube::render) const TLS: &str = "/etc/weaver-tls";
pub(in crate::kube::render) const SECRETS: &str = "/etc/weaver-secrets";
pub(in crate::kube::render) const STATE: &str = "/state";
/// No claim may cover these.
pub(in crate::kube::render) const OWN_PATHS: [&str; 5] =
    [CONFIG, TLS, SECRETS, api::DIR, "/app/.weaver"];
/// Readable by the pod's group.
const MODE: u32 = 0o440;

pub(in crate::kube::render) fn is_claimed(kube: &Kube, path: &str) -> bool {
    kube.volumes.keys().any(|mounted| Path::new(mounted) == Path::new(path))
}

/// The keys of the app's Secret that this pod reads as files.
fn secret_files(pod: &Pod<'_>) -> BTreeSet<String> {
    let Deployment { config, topology, .. } = pod.deployment;
    let listeners = pod.node().certificate_files();
    let listeners = listeners.filter(|(name, _)| topology.kube.exposure(name).tls_secret.is_none());
    let files = config.private_files().chain(listeners.flat_map(|(_, tls)| tls.files()).cloned());
    let all = files.map(|file| file.credential).chain(config.secret_credentials());
    all.filter(|name| pod.reads(name)).collect()
}

/// The secrets that it reads as variables.
pub(in crate::kube::render) fn secret_variables(pod: &Pod<'_>) -> Vec<String> {
    let mut all = pod.deployment.config.secret_variables();
    all.retain(|name| pod.reads(&credential::for_variable(name)));
    all
}

fn items<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> Vec<Value> {
    pairs.into_iter().map(|(key, path)| json!({ "key": key, "path": path })).collect()
}

fn secrets(pod: &Pod<'_>) -> Option<Value> {
    let (Pod { deployment, names, .. }, node, keys) = (pod, pod.node(), secret_files(pod));
    let own = items(keys.iter().map(|key| (&**key, key.clone())));
    let mut sources = Vec::from_iter(
        (!own.is_empty())
            .then(|| json!({ "secret": { "name": names.secret(None), "items": own } })),
    );
    for (listener, _) in node.listeners.iter().filter(|_| pod.task.is_none()) {
        let files = [("tls.crt", "cert"), ("tls.key", "key")];
        let files = items(
            files.map(|(key, what)| (key, credential::for_listener(&node.name, listener, what))),
        );
        let secret = deployment.topology.kube.exposure(listener).tls_secret;
        sources.extend(secret.map(|name| json!({ "secret": { "name": name, "items": files } })));
    }
    (!sources.is_empty())
        .then(|| json!({ "projected": { "sources": sources, "defaultMode": MODE } }))
}

/// Each volume with its mount.
pub(in crate::kube::render) fn volumes(pod: &Pod<'_>) -> Vec<(Value, Value)> {
    let node = pod.node();
    let names = pod.names;
    let mut all =
        vec![("config".to_owned(), CONFIG, json!({ "configMap": { "name": names.release() } }))];
    all.extend(pod.has_singleton().then(|| ("pod".to_owned(), api::DIR, api::volume())));
    if pod.has_tls() {
        let name = &node.name.value;
        let files = [
            ("ca.crt", "ca.pem".to_owned()),
            ("tls.crt", format!("{name}.pem")),
            ("tls.key", format!("{name}.key")),
        ];
        let secret = json!({
            "secretName": node.kube.tls_secret.clone().unwrap_or_else(|| names.secret(Some(node))),
            "items": node.kube.tls_secret.as_ref().map(|_| items(files)),
            "defaultMode": MODE,
        });
        all.push(("tls".to_owned(), TLS, json!({ "secret": secret })));
    }
    all.extend(secrets(pod).map(|volume| ("secrets".to_owned(), SECRETS, volume)));
    for (index, (path, claim)) in node.kube.volumes.iter().enumerate() {
        all.push((
            format!("volume-{index}"),
            path,
            json!({ "persistentVolumeClaim": { "claimName": claim.value } }),
        ));
    }
    let scratch = [STATE, "/tmp"].into_iter().filter(|path| !is_claimed(&node.kube, path));
    all.extend(scratch.map(|path| (path[1..].to_owned(), path, json!({ "emptyDir": {} }))));
    let named = |(name, path, mut volume): (String, &str, Value)| {
        volume["name"] = name.as_str().into();
        (volume, json!({ "name": name, "mountPath": path }))
    };
    all.into_iter().map(named).collect()
}

pub(in crate::kube::render) fn explain_secrets<'a>(
    deployment: &Deployment,
    names: &Names,
    pods: impl Iterator<Item = &'a Pod<'a>>,
) {
    let nodes = &deployment.topology.nodes;
    let keys = pods.flat_map(|pod| secret_files(pod).into_iter().chain(secret_variables(pod)));
    let keys = Vec::from_iter(keys.collect::<BTreeSet<_>>());
    if !keys.is_empty() {
        note!(
            "note: make the Secret {}, with the keys {}",
            names.secret(None),
            printable(&keys.join(", "))
        );
    }
    for node in nodes
        .iter()
        .filter(|node| crate::kube::render::has_tls(deployment) && node.kube.tls_secret.is_none())
    {
        let secret = names.secret(Some(node));
        let name = &node.name.value;
        let dir = deployment.topology.tls_dir.0.display();
        note!(
            "note: make the Secret {secret}, from the files ca.pem, {name}.pem and {name}.key in {dir}"
        );
    }
}

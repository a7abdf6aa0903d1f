//! A node's Deployment.

use serde_json::{Value, json};
use weaver_topology::{Deployment, Node};

use super::names::{self, Names, Ports};
use crate::release;

/// How long a pod goes on serving while Kubernetes takes it out of its Services.
const PRE_STOP_SECONDS: u64 = 5;

pub(super) const SECRETS: &str = "/etc/weaver-secrets";

pub(super) fn deployment(
    deployment: &Deployment,
    index: usize,
    names: &Names,
    image: &str,
    checksum: &str,
) -> Value {
    let node = &deployment.topology.nodes[index];
    let (volumes, mounts): (Vec<Value>, Vec<Value>) =
        volumes(deployment, node, names).into_iter().unzip();
    let mut labels = names.labels(Some(node));
    node.listeners
        .iter()
        .for_each(|(listener, _)| labels[names::listener_label(listener)] = "true".into());
    let mut container = container(deployment, node, names, image);
    container["volumeMounts"] = mounts.into();

    let pod = json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": deployment.topology.limits.drain_timeout.as_secs() + PRE_STOP_SECONDS + 5,
        "securityContext": { "runAsNonRoot": true, "runAsUser": 65532, "runAsGroup": 65532, "fsGroup": 65532, "seccompProfile": { "type": "RuntimeDefault" } },
        "containers": [container],
        "volumes": volumes,
    });
    // The checksum restarts the pods when either file changes.
    let template = json!({ "metadata": { "labels": labels, "annotations": { "weaver-files": checksum } }, "spec": pod });
    let mut spec =
        json!({ "selector": { "matchLabels": names.labels(Some(node)) }, "template": template });
    if node.kube.autoscale.is_none() {
        spec["replicas"] =
            node.kube.replicas.map_or(node.replicas(), |replicas| replicas as usize).into();
    }
    if deployment.has_singleton(index) {
        spec["strategy"] = json!({ "type": "Recreate" });
    }
    json!({ "apiVersion": "apps/v1", "kind": "Deployment", "metadata": names.metadata(&names.node(node), Some(node)), "spec": spec })
}

fn container(deployment: &Deployment, node: &Node, names: &Names, image: &str) -> Value {
    // Kubernetes expands `$(NAME)` in arguments.
    let binary = format!("--binary=/app/{}", release::binary(&deployment.config).display())
        .replace('$', "$$");
    let mut args = vec![
        "exec",
        "/etc/weaver/weaver.toml",
        "/etc/weaver/topology.toml",
        node.name.as_str(),
        &binary,
    ];
    args.extend(deployment.topology.tls.as_ref().map(|_| "--tls-dir=/etc/weaver-tls"));
    let plain = [
        ("WEAVER_LOG_FORMAT", "json"),
        ("WEAVER_STATE_DIR", "/state"),
        ("CREDENTIALS_DIRECTORY", SECRETS),
    ];
    let secret = |name: String| json!({ "name": name, "valueFrom": { "secretKeyRef": { "name": names.secret(None), "key": name } } });
    let env = plain
        .map(|(name, value)| json!({ "name": name, "value": value }))
        .into_iter()
        .chain(deployment.config.secret_variables().into_iter().map(secret));

    let ports = Ports::of(node);
    let listeners = ports.listeners.iter().map(|(name, port)| (names::port(name), *port));
    let all = [("weaver-peers".to_owned(), ports.peers), ("admin".to_owned(), ports.admin)]
        .into_iter()
        .chain(listeners);
    let probe = |path: &str, period: u32, failures: u32| json!({ "httpGet": { "path": path, "port": "admin" }, "periodSeconds": period, "failureThreshold": failures });
    json!({
        "name": "node", "image": image, "command": [format!("/app/{}", release::CLI)], "args": args,
        "env": env.collect::<Vec<_>>(),
        "ports": all.map(|(name, port)| json!({ "name": name, "containerPort": port })).collect::<Vec<_>>(),
        "resources": { "requests": node.kube.requests, "limits": node.kube.limits },
        "readinessProbe": probe("/readyz", 2, 2),
        "livenessProbe": probe("/healthz", 10, 3),
        "lifecycle": { "preStop": { "exec": { "command": ["sleep", PRE_STOP_SECONDS.to_string()] } } },
        "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
    })
}

/// The keys of the app's Secret that are mounted as files.
fn secret_keys(deployment: &Deployment) -> Vec<String> {
    let listeners = deployment.topology.nodes.iter().flat_map(|node| node.listener_tls.values());
    let files =
        deployment.config.private_files().chain(listeners.flat_map(|tls| tls.files()).cloned());
    files.map(|file| file.credential).chain(deployment.config.secret_credentials()).collect()
}

/// Each volume with its mount.
fn volumes(deployment: &Deployment, node: &Node, names: &Names) -> Vec<(Value, Value)> {
    let secret = |name: String| json!({ "secret": { "secretName": name, "defaultMode": 0o440 } });
    let mut all = vec![(
        "config".to_owned(),
        "/etc/weaver",
        json!({ "configMap": { "name": names.release() } }),
    )];
    all.extend(
        deployment
            .topology
            .tls
            .as_ref()
            .map(|_| ("tls".to_owned(), "/etc/weaver-tls", secret(names.secret(Some(node))))),
    );
    all.extend(
        (!secret_keys(deployment).is_empty())
            .then(|| ("secrets".to_owned(), SECRETS, secret(names.secret(None)))),
    );
    for (index, (path, claim)) in node.kube.volumes.iter().enumerate() {
        all.push((
            format!("volume-{index}"),
            path,
            json!({ "persistentVolumeClaim": { "claimName": claim } }),
        ));
    }
    let scratch =
        ["/state", "/tmp"].into_iter().filter(|path| !node.kube.volumes.contains_key(*path));
    all.extend(scratch.map(|path| (path[1..].to_owned(), path, json!({ "emptyDir": {} }))));
    let named = |(name, path, mut volume): (String, &str, Value)| {
        volume["name"] = name.as_str().into();
        (volume, json!({ "name": name, "mountPath": path }))
    };
    all.into_iter().map(named).collect()
}

pub(super) fn explain_secrets(deployment: &Deployment, names: &Names) {
    let keys = [secret_keys(deployment), deployment.config.secret_variables()].concat();
    if !keys.is_empty() {
        note!(
            "note: make the Secret {}, with the keys {}",
            names.secret(None),
            weaver_topology::printable(&keys.join(", "))
        );
    }
    if deployment.topology.tls.is_none() {
        return note!(
            "warning: the topology has no `[tls]`, so any pod in the cluster can call components"
        );
    }
    for node in &deployment.topology.nodes {
        note!(
            "note: make the Secret {}, from the files ca.pem, {1}.pem and {1}.key",
            names.secret(Some(node)),
            node.name.value
        );
    }
}

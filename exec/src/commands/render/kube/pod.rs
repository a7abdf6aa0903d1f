//! A node's Deployment.

use serde_json::{Value, json};
use weaver_topology::{Deployment, Node};

use super::names::{self, Names, Ports};
use super::volumes::{self, CONFIG, SECRETS, STATE, TLS};
use crate::release;

/// How long a pod goes on serving while Kubernetes takes it out of its Services.
const PRE_STOP_SECONDS: u64 = 5;
/// How long a new pod may take to start and to reach its peers, before it is started again.
const STARTUP_SECONDS: u32 = 600;

pub(super) fn deployment(
    deployment: &Deployment,
    index: usize,
    names: &Names,
    image: &str,
    checksum: &str,
) -> Value {
    let node = &deployment.topology.nodes[index];
    let (volumes, mounts): (Vec<Value>, Vec<Value>) =
        volumes::volumes(deployment, index, names).into_iter().unzip();
    let mut labels = names.labels(Some(node));
    node.listeners
        .iter()
        .for_each(|(listener, _)| labels[names::listener_label(listener)] = "true".into());
    let mut container = container(deployment, index, names, image);
    container["volumeMounts"] = mounts.into();

    let cluster = &deployment.topology.kube;
    let spread = json!({
        "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": { "matchLabels": names.labels(Some(node)) },
    });
    let pod = json!({
        "serviceAccountName": cluster.service_account,
        "automountServiceAccountToken": cluster.service_account.is_none().then_some(false),
        "imagePullSecrets": Vec::from_iter(cluster.pull_secrets.iter().map(|name| json!({ "name": name }))),
        "topologySpreadConstraints": (most_replicas(node) > 1).then_some([spread]),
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
        spec["replicas"] = most_replicas(node).into();
    }
    if deployment.has_singleton(index) {
        spec["strategy"] = json!({ "type": "Recreate" });
    }
    json!({ "apiVersion": "apps/v1", "kind": "Deployment", "metadata": names.metadata(&names.node(node), Some(node)), "spec": spec })
}

fn container(deployment: &Deployment, index: usize, names: &Names, image: &str) -> Value {
    let node = &deployment.topology.nodes[index];
    // Kubernetes expands `$(NAME)` in arguments.
    let binary = format!("--binary=/app/{}", release::binary(&deployment.config).display())
        .replace('$', "$$");
    let [config, topology] =
        [release::CONFIG, release::TOPOLOGY].map(|name| format!("{CONFIG}/{name}"));
    let mut args = vec!["exec".to_owned(), config, topology, node.name.to_string(), binary];
    args.extend(super::has_tls(deployment).then(|| format!("--tls-dir={TLS}")));
    let plain = [
        ("WEAVER_LOG_FORMAT", "json"),
        ("WEAVER_STATE_DIR", STATE),
        ("CREDENTIALS_DIRECTORY", SECRETS),
    ];
    let secret = |name: String| json!({ "name": name, "valueFrom": { "secretKeyRef": { "name": names.secret(None), "key": name } } });
    let env = plain
        .map(|(name, value)| json!({ "name": name, "value": value }))
        .into_iter()
        .chain(volumes::secret_variables(deployment, index).into_iter().map(secret));

    let ports = Ports::of(node);
    let listeners = ports.listeners.iter().map(|(name, port)| (names::port(name), *port));
    let all = [("weaver-peers".to_owned(), ports.peers), ("admin".to_owned(), ports.admin)]
        .into_iter()
        .chain(listeners);
    let probe = |path: &str, period: u32, failures: u32| json!({ "httpGet": { "path": path, "port": "admin" }, "periodSeconds": period, "failureThreshold": failures });
    let [requests, limits] = [&node.kube.requests, &node.kube.limits].map(|all| {
        (!all.is_empty())
            .then(|| Value::from_iter(all.iter().map(|(name, quantity)| (name, &*quantity.value))))
    });
    json!({
        "name": "node", "image": image, "command": [format!("/app/{}", release::CLI)], "args": args,
        "env": env.collect::<Vec<_>>(),
        "ports": all.map(|(name, port)| json!({ "name": name, "containerPort": port })).collect::<Vec<_>>(),
        "resources": requests.as_ref().or(limits.as_ref()).map(|_| json!({ "requests": requests, "limits": limits })),
        // Only this probe asks for peers, so that a callee's outage does not make its callers unready.
        "startupProbe": probe("/readyz?peers", 1, STARTUP_SECONDS),
        "readinessProbe": probe("/readyz", 2, 2),
        "livenessProbe": probe("/healthz", 10, 3),
        "lifecycle": { "preStop": { "sleep": { "seconds": PRE_STOP_SECONDS } } },
        "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
    })
}

/// How many pods it has at the most.
pub(super) fn most_replicas(node: &Node) -> usize {
    let written = node.kube.autoscale.map(|scale| scale.max).or(node.kube.replicas);
    written.map_or(node.replicas(), |replicas| replicas as usize)
}

//! The pod that runs a node, or a task in a node's place.

pub(super) mod volumes;

use serde_json::{Value, json};
use weaver_topology::{Deployment, Node};

use super::names::{Names, Ports};
use crate::app::release;
use crate::kubectl::labels;
use volumes::{CONFIG, SECRETS, STATE, TLS};

/// How long a pod goes on serving while Kubernetes takes it out of its Services.
const PRE_STOP_SECONDS: usize = 5;
/// How much longer for each caller above it, so that a release that is deleted whole stops callers first.
const PRE_STOP_STEP: usize = 3;
/// How long a new pod may take to start and to reach its peers, beyond any `start_timeout`.
const STARTUP_SECONDS: u32 = 600;
/// A label of the pods that mount a claim.
const CLAIM: &str = "weaver-claim";

pub(super) struct Pod<'a> {
    pub(super) deployment: &'a Deployment,
    pub(super) names: &'a Names,
    pub(super) image: &'a str,
    /// Of both files. It restarts the pods when either changes.
    pub(super) checksum: &'a str,
    pub(super) index: usize,
    pub(super) task: Option<usize>,
}

impl Pod<'_> {
    pub(super) fn node(&self) -> &Node {
        &self.deployment.topology.nodes[self.index]
    }

    pub(super) fn has_singleton(&self) -> bool {
        self.task.is_none() && self.deployment.has_singleton(self.index)
    }

    pub(super) fn has_tls(&self) -> bool {
        self.task.is_none() && super::has_tls(self.deployment)
    }

    pub(super) fn reads(&self, credential: &str) -> bool {
        match self.task {
            Some(task) => self.deployment.task_reads(task, credential),
            None => self.deployment.reads(self.index, credential),
        }
    }

    /// How many there are at the most.
    pub(super) fn most_replicas(&self) -> usize {
        let kube = &self.node().kube;
        let written = kube.autoscale.map(|scale| scale.max).or(kube.replicas);
        written.map_or(self.node().replicas(), |replicas| replicas as usize)
    }

    /// Whether it has claims that no other replica shares.
    pub(super) fn owns_claims(&self) -> bool {
        !self.node().kube.volumes.is_empty() && self.most_replicas() == 1
    }

    pub(super) fn template(&self) -> Value {
        let node = self.node();
        let cluster = &self.deployment.topology.kube;
        let (volumes, mounts): (Vec<Value>, Vec<Value>) =
            volumes::volumes(self).into_iter().unzip();
        let mut container = self.container();
        container["volumeMounts"] = mounts.into();
        let account =
            self.has_singleton().then(|| super::singletons::account(self.deployment, self.names));
        let mut spec = json!({
            "serviceAccountName": account.or(cluster.service_account.clone()),
            "automountServiceAccountToken": cluster.service_account.is_none().then_some(false),
            "imagePullSecrets": Vec::from_iter(cluster.pull_secrets.iter().map(|name| json!({ "name": name }))),
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": self.deployment.topology.limits.drain_timeout.as_secs() + self.pre_stop() as u64 + 5,
            "securityContext": { "runAsNonRoot": true, "runAsUser": 65532, "runAsGroup": 65532, "fsGroup": 65532, "seccompProfile": { "type": "RuntimeDefault" } },
            "containers": [container],
            "volumes": volumes,
        });

        let mut own = self.names.labels(self.task.is_none().then_some(node));
        if self.task.is_some() {
            spec["restartPolicy"] = "Never".into();
        } else {
            node.listeners.iter().for_each(|(name, _)| own[labels::listener(name)] = "true".into());
            spec["topologySpreadConstraints"] = (self.most_replicas() > 1).then(|| json!([{
                "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": { "matchLabels": self.names.labels(Some(node)) },
            }])).into();
        }
        if let Some(claim) = node
            .kube
            .volumes
            .values()
            .map(|claim| &claim.value)
            .min()
            .filter(|_| self.owns_claims())
        {
            // Two releases can share a ReadWriteOnce claim only on one machine.
            own[CLAIM] = labels::value(claim).into();
            let fellows =
                json!({ "matchLabels": { labels::APP: own[labels::APP], CLAIM: own[CLAIM] } });
            let term = json!({ "topologyKey": "kubernetes.io/hostname", "labelSelector": fellows });
            spec["affinity"] = json!({ "podAffinity": { "requiredDuringSchedulingIgnoredDuringExecution": [term] } });
        }
        json!({ "metadata": { "labels": own, "annotations": { "weaver-files": self.checksum } }, "spec": spec })
    }

    fn pre_stop(&self) -> usize {
        PRE_STOP_SECONDS + PRE_STOP_STEP * self.deployment.stop_order()[self.index]
    }

    fn arguments(&self) -> Vec<String> {
        let Deployment { config, topology, manifest, placement } = self.deployment;
        let (command, what) = match self.task {
            Some(task) => ("task", manifest.tasks[task].name.clone()),
            None => ("exec", self.node().name.to_string()),
        };
        let [app, nodes] =
            [release::CONFIG, release::TOPOLOGY].map(|name| format!("{CONFIG}/{name}"));
        let binary = format!("--binary=/app/{}", release::binary(config).display());
        let mut all = vec![command.to_owned(), app, nodes, what, binary];
        all.extend(self.has_tls().then(|| format!("--tls-dir={TLS}")));
        all.extend(self.has_singleton().then(|| "--leases".to_owned()));
        let called = Vec::from_iter(
            placement[self.index].iter().flat_map(|&id| &manifest.components[id].dependencies),
        );
        for (node, hosted) in topology.nodes.iter().zip(placement).filter(|_| self.task.is_none()) {
            if called.iter().any(|callee| hosted.contains(&callee.component)) {
                let service = self.names.balancer(node);
                let port = Ports::of(node).admin;
                all.push(format!("--balancer={}={service}:{port}", node.name.value));
            }
        }
        // Kubernetes expands `$(NAME)` in arguments.
        all.iter().map(|argument| argument.replace('$', "$$")).collect()
    }

    fn container(&self) -> Value {
        let node = self.node();
        let plain = [
            ("WEAVER_LOG_FORMAT", "json"),
            ("WEAVER_STATE_DIR", STATE),
            ("CREDENTIALS_DIRECTORY", SECRETS),
        ];
        let secret = |name: String| json!({ "name": name, "valueFrom": { "secretKeyRef": { "name": self.names.secret(None), "key": name } } });
        let env = plain
            .map(|(name, value)| json!({ "name": name, "value": value }))
            .into_iter()
            .chain(volumes::secret_variables(self).into_iter().map(secret));
        let [requests, mut limits] = [&node.kube.requests, &node.kube.limits].map(|all| {
            (!all.is_empty()).then(|| {
                Value::from_iter(all.iter().map(|(name, quantity)| (name, &*quantity.value)))
            })
        });
        if let Some(memory) = node.memory.filter(|_| !node.kube.limits.contains_key("memory")) {
            limits.get_or_insert_default()["memory"] = memory.0.to_string().into();
        }
        let mut container = json!({
            "name": labels::CONTAINER, "image": self.image, "command": [format!("/app/{}", release::CLI)], "args": self.arguments(),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "env": env.collect::<Vec<_>>(),
            "resources": requests.as_ref().or(limits.as_ref()).map(|_| json!({ "requests": requests, "limits": limits })),
            "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
        });
        if self.task.is_some() {
            return container;
        }

        let ports = Ports::of(node);
        let listeners = ports.listeners.iter().map(|(name, port)| (labels::port(name), *port));
        let all = [(labels::PEERS_PORT.to_owned(), ports.peers), ("admin".to_owned(), ports.admin)]
            .into_iter()
            .chain(listeners);
        container["ports"] =
            all.map(|(name, port)| json!({ "name": name, "containerPort": port })).collect();
        let probe = |path: &str, period: u32, failures: u32| json!({ "httpGet": { "path": path, "port": "admin" }, "periodSeconds": period, "failureThreshold": failures });
        let start = self.deployment.topology.limits.start_timeout.unwrap_or_default();
        // Only this probe asks for peers, so that a callee's outage does not make its callers unready.
        container["startupProbe"] =
            probe("/readyz?peers", 1, STARTUP_SECONDS + start.as_secs().min(1 << 30) as u32);
        container["readinessProbe"] = probe("/readyz", 2, 2);
        container["livenessProbe"] = probe("/healthz", 10, 3);
        container["lifecycle"] = json!({ "preStop": { "sleep": { "seconds": self.pre_stop() } } });
        container
    }
}

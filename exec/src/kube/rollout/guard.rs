//! A Job that gives the users back to the old release if the run that tries the new one dies.
//!
//! It lasts only as long as the trial. It deletes nothing, and leaves the way back for the next run.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::lock::{self, STALE, WayBack};
use crate::kube::api;
use crate::kubectl::{Object, labels};

const RBAC: &str = "rbac.authorization.k8s.io";
/// For each kind that is put back, its API group, and the part that is.
const KINDS: [(&str, &str, &str); 4] = [
    ("service", "", "/spec/selector"),
    ("configmap", "", "/data"),
    ("deployment", "apps", "/spec/template"),
    ("statefulset", "apps", "/spec/template"),
];

fn name(app: &str) -> String {
    labels::name(&format!("{app}-guard"), 63)
}

/// The references of [`objects`], the Job first.
pub(super) fn references(app: &str) -> Vec<String> {
    ["job", "rolebinding", "role", "serviceaccount"]
        .map(|kind| format!("{kind}/{}", name(app)))
        .into()
}

/// The Job and its rights. It runs from the image of the new `workloads`, and may change only those and what `way` names.
pub(super) fn objects(app: &str, way: &WayBack, workloads: &[Object]) -> Vec<Object> {
    let Some(workload) = workloads.first() else { return Vec::new() };
    let fronts = workloads.iter().filter(|workload| workload.has_listener()).map(Object::reference);
    let fronts = Vec::from_iter(fronts.filter(|front| !way.existing.contains(front)));
    let rule = |reference: &str, verbs: &[&str]| {
        let (kind, name) = reference.split_once('/')?;
        let (_, group, _) = KINDS.iter().find(|(known, ..)| *known == kind)?;
        Some(
            json!({ "apiGroups": [group], "resources": [format!("{kind}s")], "resourceNames": [name], "verbs": verbs }),
        )
    };
    let changed = way
        .replaced
        .iter()
        .map(Object::reference)
        .chain(fronts.iter().cloned())
        .chain([format!("configmap/{}", lock::name(app))]);
    let rules = changed.filter_map(|reference| rule(&reference, &["get", "update"]));
    let rules = Vec::from_iter(
        rules.chain(way.live.iter().filter_map(|reference| rule(reference, &["get"]))),
    );

    let name = name(app);
    let pod = &workload.0["spec"]["template"]["spec"];
    let node = workload.container();
    let args =
        ["rollout", "kube-guard", "--", app].into_iter().chain(fronts.iter().map(String::as_str));
    let container = json!({
        "name": "guard", "image": node["image"], "imagePullPolicy": node["imagePullPolicy"], "command": node["command"],
        "args": Vec::from_iter(args), "securityContext": node["securityContext"],
        "resources": { "requests": { "cpu": "10m", "memory": "32Mi" }, "limits": { "cpu": "200m", "memory": "128Mi" } },
        "volumeMounts": [{ "name": "pod", "mountPath": api::DIR }],
    });
    let mut volume = api::volume();
    volume["name"] = "pod".into();
    let mut spec = json!({
        "serviceAccountName": name, "automountServiceAccountToken": false, "restartPolicy": "OnFailure",
        "terminationGracePeriodSeconds": 1, "containers": [container], "volumes": [volume],
    });
    for key in ["securityContext", "imagePullSecrets", "nodeSelector", "tolerations"] {
        spec[key] = pod[key].clone();
    }
    let metadata = json!({ "name": name });
    let version = format!("{RBAC}/v1");
    let objects = [
        json!({ "apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata }),
        json!({ "apiVersion": version, "kind": "Role", "metadata": metadata, "rules": rules }),
        json!({
            "apiVersion": version, "kind": "RoleBinding", "metadata": metadata,
            "roleRef": { "apiGroup": RBAC, "kind": "Role", "name": name },
            "subjects": [{ "kind": "ServiceAccount", "name": name }],
        }),
        json!({ "apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": { "template": { "spec": spec } } }),
    ];
    objects.map(Object).into()
}

/// In the Job's pod: ends with the trial, or once it has put the old release back.
/// `fronts` are the new workloads that have listeners.
pub(crate) fn run(app: &str, fronts: &[String]) -> Result<()> {
    let mut seen = (Value::Null, Instant::now());
    loop {
        match look(app, fronts, &mut seen) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) => note!("{error:#}"),
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

/// `seen` is the lock's last version, and when that was first seen. Returns whether all is done.
fn look(app: &str, fronts: &[String], seen: &mut (Value, Instant)) -> Result<bool> {
    let lock_path = path(&format!("configmap/{}", lock::name(app)))?.0;
    let Some(mut lock) = api::request("GET", &lock_path, "")?.map(Object) else { return Ok(true) };
    let Some(way) = WayBack::stored_in(&lock) else { return Ok(true) };
    if seen.0 != lock.0["metadata"]["resourceVersion"] {
        *seen = (lock.0["metadata"]["resourceVersion"].clone(), Instant::now());
    }
    if seen.1.elapsed() < STALE {
        return Ok(false);
    }
    for reference in &way.live {
        let found = api::request("GET", &path(reference)?.0, "")?.map(Object);
        if found.is_none_or(|workload| workload.is_leaving()) {
            note!("{reference} has been deleted, so there is no release to go back to");
            return Ok(true);
        }
    }
    // A run that is only slow can no longer commit, and no other begins meanwhile.
    lock.0["data"]["holder"] = "its guard".into();
    let mut lock = put(&lock_path, &lock.0)?;
    for old in &way.replaced {
        let Ok((path, part)) = path(&old.reference()) else { continue };
        let Some(mut object) = api::request("GET", &path, "")? else { continue };
        if let Some((now, before)) = object.pointer_mut(part).zip(old.0.pointer(part)) {
            *now = before.clone();
            put(&path, &object)?;
        }
    }
    // Clients that keep their connections come back only when the new pods stop.
    for front in fronts {
        let (path, _) = path(front)?;
        if let Some(mut workload) = api::request("GET", &path, "")? {
            workload["spec"]["replicas"] = 0.into();
            put(&path, &workload)?;
        }
    }
    note!("the run that was trying {} has died, so the old release has its users again", way.tried);
    lock["data"]["holder"] = "".into();
    put(&lock_path, &lock).map(|_| true)
}

/// An object's path in the API, and the part of it that is put back.
fn path(reference: &str) -> Result<(String, &'static str)> {
    let (kind, name) = reference.split_once('/').unwrap_or_default();
    let (_, group, part) =
        KINDS.iter().find(|(known, ..)| *known == kind).context("its kind is not put back")?;
    ensure!(
        weaver_topology::object_name(name).is_ok(),
        "`{reference}` is not the name of an object"
    );
    let root = if group.is_empty() { "/api".to_owned() } else { format!("/apis/{group}") };
    Ok((format!("{root}/v1/namespaces/{}/{kind}s/{name}", api::read("namespace")?), part))
}

fn put(path: &str, object: &Value) -> Result<Value> {
    api::request("PUT", path, &object.to_string())?
        .with_context(|| format!("{path} has been deleted"))
}

//! In a pod: takes the Lease that a singleton needs in order to run.
//!
//! A pod holds it for life. It passes on only when the API server says that its holder has gone or ended,
//! so no clock and no outage can let a singleton run twice.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use weavelet_wire::operator::telemetry::LogEntry;

use super::api::{read, request};
use crate::kubectl::object::text;
use crate::kubectl::{Object, labels};

pub(crate) fn take(app: &str, singleton: &str) -> Result<()> {
    let own = format!("{}/{}", read("name")?, read("uid")?);
    let namespace = read("namespace")?;
    let name = labels::lease(app, singleton);
    let mut logged = String::new();
    while let Err(cause) = try_take(&namespace, &name, &own) {
        let message = format!("`{singleton}` will run once it has the Lease {name}: {cause:#}");
        if message != logged {
            let entry = LogEntry::printed(&message, "lease", [app, "", ""]);
            note!("{}", serde_json::to_string(&entry)?);
            logged = message;
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}

fn try_take(namespace: &str, name: &str, own: &str) -> Result<()> {
    let path = format!("/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases/{name}");
    let lease = request("GET", &path, "")?;
    let mut lease =
        lease.context("that comes with traffic.yaml, which has not been applied yet")?;
    let holder = text(&lease["spec"]["holderIdentity"]);
    if holder == own {
        return Ok(());
    }
    if let Some((pod, uid)) = holder.split_once('/') {
        ensure!(weaver_topology::object_name(pod).is_ok(), "its holder is not a pod");
        let found = request("GET", &format!("/api/v1/namespaces/{namespace}/pods/{pod}"), "")?;
        let is_there = found.map(Object).is_some_and(|pod| pod.uid() == uid && !pod.has_ended());
        ensure!(!is_there, "the pod {pod} has it");
    }
    lease["spec"] = json!({ "holderIdentity": own });
    // It carries its `resourceVersion`, so of two pods only one succeeds.
    request("PUT", &path, &lease.to_string())?.map(drop).context("it has been deleted")
}

//! In a pod: the Lease that a singleton needs in order to run.
//!
//! Without `failover`, a pod holds it for life. It passes on only when the API server says that its holder has
//! gone or ended, so no clock and no outage can let a singleton run twice.
//!
//! With `failover`, the Lease only stores an entry, and the node decides as it does with PostgreSQL. Each way
//! waits for a holder of the other.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weavelet_wire::operator::rollout::lease::{Entry, Stored};
use weavelet_wire::operator::telemetry::LogEntry;

use super::api::{Conflict, read, request};
use crate::kubectl::object::text;
use crate::kubectl::{Object, labels};

const ENTRY: &str = "weaver-entry";

pub(crate) struct Lease {
    app: String,
    singleton: String,
    name: String,
    namespace: String,
    /// This pod, as a holder.
    own: String,
}

impl Lease {
    pub(crate) fn of(app: String, singleton: String) -> Result<Self> {
        let own = format!("{}/{}", read("name")?, read("uid")?);
        Ok(Self {
            name: labels::lease(&app, &singleton),
            namespace: read("namespace")?,
            app,
            singleton,
            own,
        })
    }

    /// Ends once this pod has it for life.
    pub(crate) fn take(&self) -> Result<()> {
        let Self { app, singleton, name, .. } = self;
        let mut logged = String::new();
        while let Err(cause) = self.try_take() {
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

    fn try_take(&self) -> Result<()> {
        let lease = self.request("GET", "")?;
        let mut lease =
            lease.context("that comes with traffic.yaml, which has not been applied yet")?;
        if text(&lease["spec"]["holderIdentity"]) == self.own {
            return Ok(());
        }
        let holder = self.living_holder(&lease)?;
        ensure!(holder.is_none(), "the pod {} has it", holder.unwrap_or_default());
        lease["spec"] = json!({ "holderIdentity": self.own });
        // It carries its `resourceVersion`, so of two pods only one succeeds.
        self.request("PUT", &lease.to_string())?.map(drop).context("it has been deleted")
    }

    /// `None` until traffic.yaml has been applied, and while a pod has the Lease for life.
    pub(crate) fn read(&self) -> Result<Option<Stored>> {
        let Some(lease) = self.request("GET", "")? else { return Ok(None) };
        let is_for_life = lease["spec"]["leaseDurationSeconds"].is_null();
        if is_for_life && self.living_holder(&lease)?.is_some() {
            return Ok(None);
        }
        stored(&lease).map(Some)
    }

    /// `None` if the Lease is no longer at `version`.
    pub(crate) fn replace(&self, version: &str, entry: &Entry) -> Result<Option<Stored>> {
        let Some(mut lease) = self.request("GET", "")? else { return Ok(None) };
        lease["metadata"]["resourceVersion"] = version.into();
        // The API server keeps the version if a write changes nothing.
        let now = humantime::format_rfc3339_micros(std::time::SystemTime::now()).to_string();
        let holder = entry.holder.as_ref().map(|_| &self.own);
        lease["spec"] =
            json!({ "holderIdentity": holder, "leaseDurationSeconds": 11, "renewTime": now });
        lease["metadata"]["annotations"][ENTRY] = serde_json::to_string(entry)?.into();
        match self.request("PUT", &lease.to_string()) {
            Err(error) if error.is::<Conflict>() => Ok(None),
            written => written?.as_ref().map(stored).transpose(),
        }
    }

    fn request(&self, method: &str, body: &str) -> Result<Option<Value>> {
        let Self { namespace, name, .. } = self;
        request(
            method,
            &format!("/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases/{name}"),
            body,
        )
    }

    /// The name of the pod that it names, unless that has gone or ended.
    fn living_holder(&self, lease: &Value) -> Result<Option<String>> {
        let Some((pod, uid)) = text(&lease["spec"]["holderIdentity"]).split_once('/') else {
            return Ok(None);
        };
        ensure!(weaver_topology::object_name(pod).is_ok(), "its holder is not a pod");
        let found =
            request("GET", &format!("/api/v1/namespaces/{}/pods/{pod}", self.namespace), "")?;
        Ok(found
            .map(Object)
            .filter(|pod| pod.uid() == uid && !pod.has_ended())
            .map(|_| pod.to_owned()))
    }
}

fn stored(lease: &Value) -> Result<Stored> {
    let entry =
        lease["metadata"]["annotations"][ENTRY].as_str().map(serde_json::from_str).transpose();
    let entry = entry.context("its annotation cannot be read")?.unwrap_or_default();
    Ok(Stored {
        version: text(&lease["metadata"]["resourceVersion"]).to_owned(),
        entry,
        // A Lease may be younger than what its terms have fenced, so they go by the clock here too.
        millis: Some(std::time::UNIX_EPOCH.elapsed()?.as_millis() as u64),
    })
}

//! A ConfigMap that keeps two runs apart, and tells the next how to undo one that was cut off.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::json;
use weaver_topology::printable;

use crate::kube::object::text;
use crate::kube::{Kubectl, Object, labels};
use crate::rollout::state::Run;

const RENEWAL: Duration = Duration::from_secs(3);
/// A holder that has not renewed for this long has gone. It is longer than any one `kubectl` may take.
const STALE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(60);

/// The cluster as it was before a run.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct WayBack {
    /// To be applied again.
    pub(super) replaced: Vec<Object>,
    /// The references of the releases' objects. Any other is deleted.
    pub(super) existing: Vec<String>,
    /// Those among them that had the users. There are none before a first release.
    pub(super) live: Vec<String>,
    /// The id of the release that was being tried.
    pub(super) tried: String,
}

impl WayBack {
    /// Whether it still leads to a whole release. Someone may have gone on by hand.
    pub(super) fn is_open(&self, releases: &[Object]) -> bool {
        let is_there = |name: &String| {
            releases.iter().any(|own| own.reference() == *name && !own.is_leaving())
        };
        let is_known = |own: &Object| {
            own.label(labels::ID) == self.tried || self.existing.contains(&own.reference())
        };
        !self.live.is_empty() && self.live.iter().all(is_there) && releases.iter().all(is_known)
    }

    fn stored_in(map: &Object) -> Option<Self> {
        serde_json::from_str(text(&map.0["data"]["way-back"])).ok()
    }

    /// That of a run that is under way or was cut off, without taking the lock.
    pub(super) async fn pending(kubectl: &Kubectl, app: &str) -> Result<Option<Self>> {
        Ok(kubectl
            .get(&[format!("configmap/{}", name(app))])
            .await?
            .first()
            .and_then(Self::stored_in))
    }
}

fn name(app: &str) -> String {
    labels::name(&format!("{app}-deploy"), 63)
}

pub(super) struct Lock {
    kubectl: Kubectl,
    map: Object,
    renewed: Instant,
}

impl Lock {
    pub(super) async fn take(kubectl: &Kubectl, app: &str) -> Result<Self> {
        let (name, run) = (name(app), Run::begin(""));
        let map = json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": name }, "data": {} });
        let (began, mut seen) = (Instant::now(), None::<(String, Instant)>);
        loop {
            let (verb, map) = match kubectl.get(&[format!("configmap/{name}")]).await?.pop() {
                None => ("create", Object(map.clone())),
                Some(held) => {
                    let version = text(&held.0["metadata"]["resourceVersion"]);
                    let holder = printable(text(&held.0["data"]["holder"]));
                    if seen.is_none() && !holder.is_empty() {
                        note!("waiting for the run of {holder}");
                    }
                    seen.take_if(|seen| seen.0 != version);
                    let since = seen.get_or_insert_with(|| (version.to_owned(), Instant::now())).1;
                    if !holder.is_empty() && since.elapsed() < STALE {
                        if began.elapsed() > PATIENCE {
                            bail!("{holder} is still deploying; try again when that has ended");
                        }
                        tokio::time::sleep(Duration::from_secs(1)).await;
                        continue;
                    }
                    ("replace", held)
                }
            };
            let mut lock = Self { kubectl: kubectl.clone(), map, renewed: began };
            lock.map.0["data"]["holder"] = format!("{} since {}", run.who, run.began_at()).into();
            match lock.write(verb).await {
                Ok(()) => return Ok(lock),
                // Another run may have been quicker.
                Err(_) if began.elapsed() < RENEWAL || seen.take().is_some() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Fails if another run has written since, because the map carries its `resourceVersion`.
    async fn write(&mut self, verb: &str) -> Result<()> {
        self.map.0["data"]["renewal"] = weavelet_wire::unique_id().to_string().into();
        let map = std::slice::from_ref(&self.map);
        let written = self.kubectl.objects(&[verb, "--filename=-"], map).await?.pop();
        (self.map, self.renewed) =
            (written.context("kubectl has printed nothing")?, Instant::now());
        Ok(())
    }

    pub(super) async fn renew(&mut self) -> Result<()> {
        if self.renewed.elapsed() < RENEWAL {
            return Ok(());
        }
        self.write("replace").await.context("this run cannot keep its lock")
    }

    pub(super) fn way_back(&self) -> Option<WayBack> {
        WayBack::stored_in(&self.map)
    }

    pub(super) async fn set_way_back(&mut self, way: Option<&WayBack>) -> Result<()> {
        let json = way.map(serde_json::to_string).transpose()?;
        self.map.0["data"]["way-back"] = json.unwrap_or_default().into();
        self.write("replace").await.context("this run cannot keep its lock")
    }

    /// A way back that has not been taken stays for the next run.
    pub(super) async fn release(mut self) -> Result<()> {
        self.map.0["data"]["holder"] = "".into();
        self.write("replace").await
    }
}

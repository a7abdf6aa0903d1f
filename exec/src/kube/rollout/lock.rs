//! A ConfigMap that keeps two runs apart, and tells the next how to undo one that was cut off.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;
use weaver_topology::printable;

use crate::gate::Run;
use crate::kubectl::object::text;
use crate::kubectl::{Kubectl, Object, labels};

const RENEWAL: Duration = Duration::from_secs(3);
/// A holder that has not renewed for this long has gone.
pub(super) const STALE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(60);

/// The cluster as it was before a run.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct WayBack {
    /// To be applied again.
    pub(super) replaced: Vec<Object>,
    /// The references of the releases' objects. Any other is deleted.
    pub(super) existing: Vec<String>,
    /// The workloads among them that had the users. There are none before a first release.
    pub(super) live: Vec<String>,
    /// The id of the release that was being tried.
    pub(super) tried: String,
}

impl WayBack {
    /// Whether it still leads to a whole release. Someone may have gone on by hand.
    pub(super) fn is_open(&self, releases: &[Object]) -> bool {
        let is_there = |name: &String| {
            releases.iter().any(|object| object.reference() == *name && !object.is_leaving())
        };
        let is_known = |object: &Object| {
            object.label(labels::ID) == self.tried || self.existing.contains(&object.reference())
        };
        !self.live.is_empty() && self.live.iter().all(is_there) && releases.iter().all(is_known)
    }

    pub(super) fn stored_in(map: &Object) -> Option<Self> {
        serde_json::from_str(text(&map.0["data"]["way-back"])).ok()
    }

    /// Reads the way back of a run that is under way or was cut off, without taking the lock.
    pub(super) async fn pending(kubectl: &Kubectl, app: &str) -> Result<Option<Self>> {
        Ok(kubectl
            .get(&[format!("configmap/{}", name(app))])
            .await?
            .first()
            .and_then(Self::stored_in))
    }
}

pub(super) fn name(app: &str) -> String {
    labels::name(&format!("{app}-deploy"), 63)
}

/// It is renewed in the background, since one call of `kubectl` may be slow.
pub(super) struct Lock {
    held: Arc<Mutex<Held>>,
    renewing: AbortOnDropHandle<()>,
}

struct Held {
    kubectl: Kubectl,
    /// As this run last wrote it.
    map: Object,
}

fn version(map: &Object) -> &str {
    text(&map.0["metadata"]["resourceVersion"])
}

fn holder(map: &Object) -> &str {
    text(&map.0["data"]["holder"])
}

impl Lock {
    pub(super) async fn take(kubectl: &Kubectl, app: &str) -> Result<Self> {
        let run = Run::begin("");
        let fresh = Object(
            json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": name(app) }, "data": {} }),
        );
        let began = Instant::now();
        let mut seen = None::<(String, Instant)>;
        loop {
            let map =
                kubectl.get(&[fresh.reference()]).await?.pop().unwrap_or_else(|| fresh.clone());
            let other = printable(holder(&map));
            if seen.is_none() && !other.is_empty() {
                note!("waiting for the run of {other}");
            }
            seen.take_if(|(known, _)| known != version(&map));
            let since = seen.get_or_insert_with(|| (version(&map).to_owned(), Instant::now())).1;
            if other.is_empty() || since.elapsed() >= STALE {
                let mut held = Held { kubectl: kubectl.clone(), map };
                held.map.0["data"]["holder"] =
                    format!("{} since {}", run.who, run.began_at()).into();
                if held.write().await.context("cannot take the lock")? {
                    let held = Arc::new(Mutex::new(held));
                    let renewing =
                        AbortOnDropHandle::new(tokio::spawn(keep_renewing(Arc::clone(&held))));
                    return Ok(Self { held, renewing });
                }
            }
            ensure!(
                began.elapsed() < PATIENCE,
                "{other} is still deploying; try again when that has ended"
            );
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Fails if it has been lost.
    pub(super) async fn check(&mut self) -> Result<()> {
        if !self.renewing.is_finished() {
            return Ok(());
        }
        self.held.lock().await.renew().await?;
        self.renewing = AbortOnDropHandle::new(tokio::spawn(keep_renewing(Arc::clone(&self.held))));
        Ok(())
    }

    pub(super) async fn way_back(&self) -> Option<WayBack> {
        WayBack::stored_in(&self.held.lock().await.map)
    }

    pub(super) async fn set_way_back(&self, way: Option<&WayBack>) -> Result<()> {
        let json = way.map(serde_json::to_string).transpose()?;
        let held = &mut *self.held.lock().await;
        held.map.0["data"]["way-back"] = json.unwrap_or_default().into();
        held.renew().await
    }

    /// A way back that has not been taken stays for the next run.
    pub(super) async fn release(self) -> Result<()> {
        let held = &mut *self.held.lock().await;
        self.renewing.abort();
        held.map.0["data"]["holder"] = "".into();
        held.renew().await
    }
}

/// Ends at the first failure. The run then tries once more itself, and has the cause.
async fn keep_renewing(held: Arc<Mutex<Held>>) {
    loop {
        tokio::time::sleep(RENEWAL).await;
        if held.lock().await.renew().await.is_err() {
            return;
        }
    }
}

impl Held {
    async fn renew(&mut self) -> Result<()> {
        let is_written = self.write().await.context("this run cannot keep its lock")?;
        ensure!(is_written, "this run has lost its lock to another");
        Ok(())
    }

    /// Returns false if another run has written since, which the map's `resourceVersion` shows.
    async fn write(&mut self) -> Result<bool> {
        let renewal = weavelet_wire::unique_id().to_string();
        self.map.0["data"]["renewal"] = renewal.as_str().into();
        let verb = if version(&self.map).is_empty() { "create" } else { "replace" };
        let written =
            self.kubectl.objects(&[verb, "--filename=-"], std::slice::from_ref(&self.map)).await;
        let failure = match written
            .and_then(|mut objects| objects.pop().context("kubectl has printed nothing"))
        {
            Ok(map) => {
                self.map = map;
                return Ok(true);
            }
            Err(failure) => failure,
        };
        // Only the map itself tells a conflict from a refusal, and from an answer that was lost.
        match self.kubectl.get(&[self.map.reference()]).await.ok().and_then(|mut maps| maps.pop()) {
            Some(map) if map.0["data"]["renewal"] == renewal => {
                self.map = map;
                Ok(true)
            }
            Some(map) if version(&map) != version(&self.map) => Ok(false),
            _ => Err(failure),
        }
    }
}

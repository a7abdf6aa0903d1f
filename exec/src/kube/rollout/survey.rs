//! What runs of the app already, and whether the new release can follow it.

use anyhow::{Result, bail};
use weaver_topology::{Node, Report, Topology, printable, short_name};

use super::lock::WayBack;
use super::manifests::{Manifests, holds_files, leads_to};
use crate::base::error::mistake;
use crate::gate::{Loss, Losses, Strategy};
use crate::kubectl::object::{list, text};
use crate::kubectl::{Kubectl, Object, labels};

const KINDS: &str =
    "configmaps,services,deployments,statefulsets,poddisruptionbudgets,horizontalpodautoscalers";
const RIGHTS: &str = "serviceaccounts,roles,rolebindings";
/// An annotation: how many pods the manifest gave a workload, whatever it has been scaled to since.
const WRITTEN: &str = "weaver-replicas";

/// The objects of all the app's releases, but their Jobs.
pub(super) async fn releases(kubectl: &Kubectl, app: &str) -> Result<Vec<Object>> {
    let selector = format!("{}={app}", labels::APP);
    let mut all = kubectl.list(KINDS, &selector).await?;
    // Only singletons need these, and so not every operator may see them.
    all.extend(kubectl.list(RIGHTS, &selector).await.unwrap_or_default());
    let ids = all
        .iter()
        .filter(|object| holds_files(object))
        .map(|object| object.label(labels::ID).to_owned());
    let ids = Vec::from_iter(ids);
    all.retain(|object| ids.iter().any(|id| id == object.label(labels::ID)));
    Ok(all)
}

pub(super) struct Survey {
    existing: Vec<Object>,
    traffic: Vec<Object>,
    /// The id of the release that has the users.
    pub(super) live: Option<String>,
}

impl Survey {
    pub(super) async fn take(kubectl: &Kubectl, app: &str, new: &Manifests) -> Result<Self> {
        let existing = releases(kubectl, app).await?;
        let traffic =
            kubectl.get(&Vec::from_iter(new.traffic.iter().map(Object::reference))).await?;
        let mut running = Vec::from_iter(existing.iter().filter(|workload| workload.is_workload()));
        running.sort_by_key(|workload| workload.0["metadata"]["creationTimestamp"].as_str());
        let ids = running.iter().rev().map(|workload| workload.label(labels::ID));
        let selected = traffic.iter().filter_map(|service| leads_to(service, app));
        let live = selected
            .filter(|id| ids.clone().any(|running| running == *id))
            .chain(ids.clone())
            .next();
        Ok(Self { live: live.map(str::to_owned), existing, traffic })
    }

    pub(super) fn live_objects(&self) -> impl Iterator<Item = &Object> {
        self.existing.iter().filter(|object| self.live.as_deref() == Some(object.label(labels::ID)))
    }

    /// The live workload of the same node.
    fn predecessor(&self, new: &Object) -> Option<&Object> {
        self.live_objects().find(|old| old.is_workload() && old.node() == new.node())
    }

    /// What would have a component run in two places, or in none, during a restart in place.
    fn obstacle_in_place(&self, new: &Manifests) -> Option<String> {
        if let Some(own) = new.workloads.iter().find(|workload| {
            self.predecessor(workload).is_some_and(|old| old.kind() != workload.kind())
        }) {
            return Some(format!(
                "{} would run beside the pods that it replaces, which are of another kind",
                own.reference()
            ));
        }
        let nodes = |files: &Object| {
            let text = text(&files.0["data"][crate::app::release::TOPOLOGY]);
            Some(Topology::parse("", text, &mut Report::default())?.nodes)
        };
        let before = nodes(self.live_objects().find(|object| holds_files(object))?)?;
        let after = nodes(new.support.iter().find(|object| holds_files(object))?)?;
        let hosts = |node: &Node, name: &str| {
            node.components.iter().any(|hosted| short_name(hosted) == short_name(name))
        };
        let has_moved = |old: &Node, name: &str| {
            let mut now = after.iter().filter(|node| hosts(node, name)).peekable();
            now.peek().is_some() && now.all(|node| node.name.value != old.name.value)
        };
        let moved = before
            .iter()
            .find_map(|old| old.components.iter().find(|name| has_moved(old, name)))?;
        Some(format!("`{}` moves to another node", moved.value))
    }

    pub(super) fn is_in_place(&self, new: &Manifests) -> bool {
        self.live.as_ref() == Some(&new.id)
    }

    /// Whether any pod will be replaced.
    pub(super) fn is_changed_by(&self, new: &Manifests) -> bool {
        let template = |workload: &Object| workload.0["spec"]["template"].clone();
        let is_same = |new| {
            self.predecessor(new).is_some_and(|old| template(&old.as_applied()) == template(new))
        };
        !self.is_in_place(new) || !new.workloads.iter().all(is_same)
    }

    /// `new` with as many pods as the live release has, unless its manifest has been given another number.
    pub(super) fn sized(&self, new: &Object) -> (Object, Option<u64>) {
        let mut sized = new.clone();
        let written = new.replicas().map(|count| count.to_string());
        let size = self.predecessor(new).and_then(|old| match old.annotation(WRITTEN) {
            Some(before) if written.as_deref().is_some_and(|now| now != before) => None,
            Some(_) => old.replicas().filter(|&pods| pods > 0),
            None => old.replicas().max(new.replicas()),
        });
        // Under an autoscaler the manifest has no number, and must not get one.
        let Some(written) = written else { return (sized, size) };
        sized.0["metadata"]["annotations"][WRITTEN] = written.into();
        sized.0["spec"]["replicas"] = size.or(new.replicas()).into();
        (sized, None)
    }

    pub(super) fn way_back(&self, new: &Manifests) -> WayBack {
        let is_replaced =
            |old: &&Object| new.release().any(|new| new.reference() == old.reference());
        let replaced = self.traffic.iter().chain(self.existing.iter().filter(is_replaced));
        WayBack {
            replaced: replaced.map(Object::as_applied).collect(),
            existing: self.existing.iter().map(Object::reference).collect(),
            live: self
                .live_objects()
                .filter(|object| object.is_workload())
                .map(Object::reference)
                .collect(),
            tried: new.id.clone(),
        }
    }

    /// Refuses to replace a release that was rendered from another topology.
    pub(super) fn check_owner(&self, new: &Manifests) -> Result<()> {
        fn origin<'a>(mut objects: impl Iterator<Item = &'a Object>) -> Option<&'a str> {
            objects.find(|object| holds_files(object))?.annotation(labels::TOPOLOGY)
        }
        match origin(self.live_objects()).zip(origin(new.support.iter())) {
            Some((theirs, ours)) if theirs != ours => bail!(
                "the live release is from {}, and this one is from {}.\n\
                 To run a second deployment beside that one, give its topology an `environment` of its own. \
                 If the file was only renamed, deploy it once, and pass --adopt.",
                printable(theirs),
                printable(ours)
            ),
            _ => Ok(()),
        }
    }

    /// What the live release has and `new` has not. `services` are all those of the namespace.
    pub(super) fn losses(&self, new: &Manifests, app: &str, services: &[Object]) -> Losses {
        let is_left = |service: &&Object| {
            leads_to(service, app).is_some_and(|id| self.live.as_deref() == Some(id))
                && service.label(labels::NODE).is_empty()
                && new.traffic.iter().all(|kept| kept.name() != service.name())
        };
        let services =
            services.iter().filter(is_left).map(|service| Loss::Service(service.name().to_owned()));
        let claims = self.live_objects().filter(|old| old.is_workload()).flat_map(Object::claims);
        let left = claims.filter(|claim| {
            new.workloads.iter().flat_map(Object::claims).all(|kept| kept != *claim)
        });
        Losses(services.chain(left.map(|claim| Loss::Claim(claim.to_owned()))).collect())
    }

    pub(super) fn check_strategy(&self, new: &Manifests, strategy: Strategy) -> Result<()> {
        match (&self.live, strategy) {
            (Some(id), Strategy::Atomic) if *id == new.id && self.is_changed_by(new) => {
                Err(mistake(
                    format!(
                        "the live release has the id `{id}` too, so the two cannot run side by side"
                    ),
                    "give the topology a new `id` and render again; or pass `--strategy rolling` to restart the pods in place",
                ))
            }
            (Some(id), Strategy::Rolling) if *id != new.id => Err(mistake(
                format!("the rolling strategy needs the live release's id, which is `{id}`"),
                "give the topology that `id` and render again, or leave out `--strategy rolling`",
            )),
            (Some(_), Strategy::Rolling) => self.obstacle_in_place(new).map_or(Ok(()), |cause| {
                Err(mistake(
                    cause,
                    "give the topology a new `id`, and leave out `--strategy rolling`",
                ))
            }),
            _ => Ok(()),
        }
    }

    /// Refuses to start a pod that would wait for ever for a claim that a live pod has to itself.
    pub(super) async fn check_claims(&self, kubectl: &Kubectl, new: &Manifests) -> Result<()> {
        let Some(live) = &self.live else { return Ok(()) };
        let beside = new.workloads.iter().filter(|_| !self.is_in_place(new));
        for wanting in beside.chain(new.jobs.iter().filter(|_| self.is_changed_by(new))) {
            let is_used = |claim: &&str| {
                self.existing.iter().any(|old| old.claims().any(|used| used == *claim))
            };
            let shared = wanting
                .claims()
                .filter(is_used)
                .map(|claim| format!("persistentvolumeclaim/{claim}"));
            let is_exclusive = |claim: &Object| {
                list(&claim.0["spec"]["accessModes"]).iter().any(|mode| mode == "ReadWriteOncePod")
            };
            if let Some(claim) =
                kubectl.get(&Vec::from_iter(shared)).await?.into_iter().find(is_exclusive)
            {
                let remedy = match wanting.kind() {
                    "Job" => {
                        "list the task under the `tasks` of a node without that claim".to_owned()
                    }
                    _ => format!(
                        "keep the id `{live}` and pass `--strategy rolling`, which hands the claim from pod to pod"
                    ),
                };
                let claim = claim.name();
                let wanting = wanting.reference();
                return Err(mistake(
                    format!(
                        "the claim {claim} is ReadWriteOncePod, so {wanting} cannot start beside the live release"
                    ),
                    remedy + "; or use a ReadWriteOnce claim",
                ));
            }
        }
        Ok(())
    }
}

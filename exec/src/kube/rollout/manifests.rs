//! What the user's kustomization holds, sorted by when it is applied.

use std::path::Path;

use anyhow::{Context, Result};

use crate::app::release;
use crate::base::error::mistake;
use crate::kubectl::object::text;
use crate::kubectl::{Kubectl, Object, labels};

pub(super) struct Manifests {
    /// As the labels have it.
    pub(super) id: String,
    pub(super) namespace: Option<String>,
    /// The user's own objects, which go first and are never taken back.
    pub(super) others: Vec<Object>,
    /// The release's files, Services and rights.
    pub(super) support: Vec<Object>,
    /// In their order.
    pub(super) jobs: Vec<Object>,
    pub(super) workloads: Vec<Object>,
    pub(super) traffic: Vec<Object>,
    pub(super) leases: Vec<Object>,
}

/// Whether this is the ConfigMap of a release. Objects with its labels belong to that.
pub(super) fn holds_files(object: &Object) -> bool {
    object.kind() == "ConfigMap" && object.0["data"][release::TOPOLOGY].is_string()
}

/// The release to which a listener's Service leads.
pub(super) fn leads_to<'a>(service: &'a Object, app: &str) -> Option<&'a str> {
    let selector = service.0["spec"]["selector"].as_object()?;
    let is_listener = selector.keys().any(|key| key.starts_with(labels::LISTENER));
    selector.get(labels::ID)?.as_str().filter(|_| {
        is_listener && selector.get(labels::APP).is_some_and(|selected| selected == app)
    })
}

impl Manifests {
    /// `app` and `id` are as the labels have them.
    pub(super) async fn read(dir: &Path, app: &str, id: &str) -> Result<Self> {
        const REMEDY: &str =
            "run `weaver render kube` with these two files, and name its directory";
        let flag = format!("--kustomize={}", dir.to_str().context("use a path in UTF-8")?);
        if !dir.is_dir() {
            return Err(mistake(format!("{} is not a directory", dir.display()), REMEDY));
        }
        let kubectl = Kubectl { namespace: None };
        let mut rest = kubectl.objects(&["create", "--dry-run=client", &flag], &[]).await?;
        rest.iter().try_for_each(Object::check_size)?;
        let is_own =
            |object: &Object| object.label(labels::APP) == app && object.label(labels::ID) == id;
        let Some(files) = rest.iter().find(|object| is_own(object) && holds_files(object)) else {
            let cause = format!("{} does not hold the release `{id}` of `{app}`", dir.display());
            return Err(mistake(cause, REMEDY));
        };
        let namespace = Some(text(&files.0["metadata"]["namespace"]).to_owned());
        let mut take = |is_it: &dyn Fn(&Object) -> bool| {
            Vec::from_iter(rest.extract_if(.., |object| is_it(object)))
        };
        let mut jobs =
            take(&|object| is_own(object) && object.kind() == "Job" && object.order().is_some());
        jobs.sort_by_key(Object::order);
        Ok(Self {
            id: id.to_owned(),
            namespace: namespace.filter(|name| !name.is_empty()),
            jobs,
            workloads: take(&|object| {
                is_own(object) && object.is_workload() && object.node().is_some()
            }),
            support: take(&is_own),
            traffic: take(&|object| leads_to(object, app) == Some(id)),
            leases: take(&|object| object.kind() == "Lease" && object.label(labels::APP) == app),
            others: rest,
        })
    }

    /// All that belongs to this release alone, but its Jobs.
    pub(super) fn release(&self) -> impl Iterator<Item = &Object> {
        self.support.iter().chain(&self.workloads)
    }
}

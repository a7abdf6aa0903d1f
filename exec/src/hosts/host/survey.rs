//! What is on this host, and what a release would still need here.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use weavelet_wire::operator::rollout::LiveFile;
use weaver_topology::{Deployment, Node, Report, Topology, holds_state, short_name};

use super::install::indices;
use super::{Host, home, ports, systemd};
use crate::app::release;
use crate::hosts::order::{Facts, Wanted};
use crate::hosts::owner::{Identity, Owner};
use crate::hosts::state::Service;
use crate::hosts::units::{self, Names};

/// The first with every setting that the units use.
const LEAST_SYSTEMD: u32 = 249;

impl Host {
    pub(super) fn state_dir(&self) -> PathBuf {
        Path::new("/var/lib").join(self.names.state_directory())
    }

    pub(super) fn has_state(&self) -> bool {
        holds_state(&self.state_dir())
    }

    /// The record of whose this is. A history with no record is from before there were environments.
    pub(super) fn owner(&self, identity: &Identity) -> Result<Option<Owner>> {
        let unrecorded = Owner { environment: None, topology: None, ..identity.owner.clone() };
        Ok(self.home.owner()?.or(self.home.history()?.map(|_| unrecorded)))
    }

    /// The facts that tell whose this is. It only reads files, and asks no program.
    pub(super) fn glance(&self, name: &str, identity: &Identity) -> Result<Facts> {
        let history = self.home.history()?;
        let services = systemd::services(&self.names)?;
        let rendered = systemd::rendered(&self.names)?;
        let is_current = |service: &&Service| {
            history.as_ref().is_some_and(|history| history.current.id == service.id)
        };
        let sockets = services.iter().filter(is_current).flat_map(|service| &service.sockets);
        let sockets = sockets.chain(rendered.values().flat_map(|unit| &unit.sockets));
        let deployed = services.iter().filter(is_current).filter_map(|service| {
            node_in(
                &self.home.release(&service.release).join(release::TOPOLOGY),
                service.node.as_str(),
            )
        });
        let by_hand = rendered
            .iter()
            .filter_map(|(name, unit)| node_in(&unit.topology, Names::node_of(name)?));
        let by_hand = Vec::from_iter(by_hand);
        let components = by_hand.iter().flat_map(|node| &node.components);
        Ok(Facts {
            ports: deployed
                .chain(by_hand.clone())
                .flat_map(|node| Vec::from_iter(node.ports()))
                .collect(),
            rendered_components: components.map(|name| short_name(name).to_owned()).collect(),
            name: self.home.name().unwrap_or_else(|| name.to_owned()),
            owner: self.owner(identity)?,
            listening: sockets.filter_map(|socket| systemd::listening(socket)).collect(),
            services: services.into_iter().map(|service| (service, false)).collect(),
            rendered: rendered.into_keys().collect(),
            has_state: self.has_state(),
            history,
            ..Facts::default()
        })
    }

    pub(super) fn survey(
        &self,
        name: &str,
        identity: &Identity,
        wanted: Option<&Wanted>,
    ) -> Result<Facts> {
        let glance = self.glance(name, identity)?;
        let services = systemd::services(&self.names)?;
        let current = glance.history.as_ref().map(|history| history.current.clone());
        let is_current =
            |service: &&Service| current.as_ref().is_some_and(|current| current.id == service.id);
        // A release that can no longer describe itself must not keep a run from replacing it.
        let replaced = current.as_ref().map(|current| &current.target.release);
        let replaced =
            replaced.filter(|&release| wanted.is_none_or(|wanted| wanted.release != *release));
        let replaced = replaced.and_then(|release| self.inspect(release).ok());
        let components = replaced.iter().flat_map(|deployment| &deployment.manifest.components);
        let may_have_state = |name: &&str| {
            components.clone().any(|other| short_name(&other.name) == *name && !other.is_stateless)
        };
        let names = components.clone().map(|component| short_name(&component.name));
        let is_new = current.is_none() && !glance.has_state;
        let mut facts = Facts {
            live: LiveFile::read(&self.home.live_file()).unwrap_or_default().ids,
            figures: self.figures(services.iter().filter(is_current)),
            services: services.iter().cloned().zip(self.are_up(&services)?).collect(),
            releases: self.home.releases(),
            unfinished: self.home.is_unfinished() || !self.dead_sockets(&services)?.is_empty(),
            stateless: names.filter(|name| !may_have_state(name)).map(str::to_owned).collect(),
            former_state: if is_new { former_state(&identity.owner) } else { Vec::new() },
            runs: self.home.runs(),
            running_tasks: self.running_tasks()?,
            schedules: self.schedules(),
            arriving: self.home.arriving()?,
            ..glance
        };
        if let Some(deployment) =
            wanted.map(|wanted| self.take_stock(wanted, &mut facts)).transpose()?.flatten()
            && let Some(replaced) = &replaced
        {
            facts.replaced_secrets = super::secrets::replaced(&deployment, replaced);
        }
        Ok(facts)
    }

    /// Fails if the release cannot run here. Returns it, if the host has it.
    fn take_stock(&self, wanted: &Wanted, facts: &mut Facts) -> Result<Option<Deployment>> {
        let version = systemd::version()?;
        ensure!(
            version >= LEAST_SYSTEMD,
            "it has systemd {version}, and nodes need {LEAST_SYSTEMD} or later, as in Ubuntu 22.04, Debian 12 or RHEL 9"
        );
        let keys = wanted.authority.as_ref().map(|authority| self.home.keys(authority));
        let keys = keys.iter().flat_map(|keys| wanted.nodes.iter().map(|node| keys.node(node)));
        for files in keys.filter(|files| files.key.exists()) {
            let found = [files.ca, files.cert].into_iter().filter_map(|path| {
                Some((
                    path.file_name()?.to_str()?.to_owned(),
                    release::hash(&std::fs::read(&path).ok()?),
                ))
            });
            facts.certificates.extend(found);
        }
        if !self.home.has_share(&wanted.release, &wanted.nodes)? {
            facts.releases.retain(|release| *release != wanted.release);
        }
        if !facts.releases.contains(&wanted.release) {
            return Ok(None);
        }
        let deployment = self.inspect(&wanted.release)?;
        ports::check(&self.home, &deployment.topology, &wanted.nodes)?;
        let nodes = indices(&deployment, &wanted.nodes)?;
        let dir = self.home.release(&wanted.release).join(release::CREDENTIALS);
        let secrets = deployment.private_files().map(|file| file.credential);
        let is_lacking = |name: &String| {
            nodes.iter().any(|&node| deployment.host_needs(node, name)) && !dir.join(name).exists()
        };
        facts.lacking_secrets = secrets.filter(is_lacking).collect();
        facts.release_tasks = self.release_tasks(&wanted.release, &deployment);
        facts.wants_singletons =
            deployment.manifest.components.iter().any(|component| component.singleton);
        facts.wanted_listeners = Some(units::listeners(&deployment.topology));
        Ok(Some(deployment))
    }
}

fn node_in(topology: &Path, name: &str) -> Option<Node> {
    let mut topology = Topology::read(topology, &mut Report::default())?;
    Some(topology.nodes.swap_remove(topology.find_node(name).ok()?))
}

/// The state that the same components and topology have left under another `name` or `environment`.
fn former_state(owner: &Owner) -> Vec<PathBuf> {
    let is_alike = |components: &BTreeSet<String>| {
        *components == owner.components || components.intersection(&owner.components).count() > 1
    };
    let is_former = |host: &Host| match (host.home.owner(), host.home.history()) {
        (Ok(Some(other)), _) => other.topology == owner.topology && is_alike(&other.components),
        (_, Ok(Some(history))) => {
            let components = history.current.target.components.into_values().flatten();
            owner.environment.is_none() && is_alike(&components.collect())
        }
        _ => false,
    };
    let names = home::entries("/var/lib/weaver".as_ref());
    let hosts = names.iter().filter_map(|dir| dir.file_name()?.to_str()).map(Host::new);
    hosts.filter(|host| host.has_state() && is_former(host)).map(|host| host.state_dir()).collect()
}

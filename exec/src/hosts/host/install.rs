//! Makes units of a release's nodes, starts them, and retires them.

use anyhow::{Result, ensure};
use weaver_topology::launch::Overrides;
use weaver_topology::{Config, Deployment, NodeName, PrivateFile, Report, Slot};

use super::{Host, Wait, systemd};
use crate::app::Check;
use crate::app::release;
use crate::hosts::state::{Deployed, Service};
use crate::hosts::units::{self, Install};

impl Host {
    /// Runs the release's binary far enough to check it against the two files.
    pub(super) fn inspect(&self, release: &str) -> Result<Deployment> {
        let dir = self.home.release(release);
        let mut report = Report::default();
        let config = Config::read(&dir.join(release::CONFIG), &mut report).ok_or(report)?;
        let binary = dir.join(release::binary(&config));
        let mut report = Report::default();
        let check = Check { binary: Some(&binary), unprivileged: true, ..Check::default() };
        let deployment = check.apply(config.path(), &dir.join(release::TOPOLOGY), &mut report);
        Ok(deployment.filter(|_| !report.has_errors()).ok_or(report)?)
    }

    pub(super) fn start(&self, of: &Deployed, nodes: &[NodeName], timeout_secs: u64) -> Result<()> {
        let deployment = self.inspect(&of.target.release)?;
        let neighbours =
            indices(&deployment, of.target.nodes(&self.home.name().unwrap_or_default()))?;
        let install = self.install(of, &deployment, timeout_secs);
        let order = deployment.stop_order();
        let mut services = Vec::new();
        for (node, index) in nodes.iter().zip(indices(&deployment, nodes)?) {
            // One name can stand for several of the inventory's hosts, which `check` cannot see.
            let has_singleton = deployment.has_singleton(index);
            ensure!(
                !deployment.must_be_alone(index)
                    || of.target.hosts.values().filter(|nodes| nodes.contains(node)).count() == 1,
                "node `{node}` holds a singleton, but matches several hosts; name one in its `hosts`"
            );
            let mut units = units::of_node(&deployment, index, &neighbours, &install)?;
            let service = Service {
                node: node.clone(),
                release: of.target.release.clone(),
                id: of.id.clone(),
                slot: of.slot,
                order: order[index],
                sockets: units.keys().filter(|unit| unit.ends_with(".socket")).cloned().collect(),
                has_singleton,
            };
            *units.entry(self.names.service(node, Some(of.slot))).or_default() +=
                &systemd::record(&service)?;
            systemd::write(&units)?;
            services.push(service);
        }
        systemd::reload(&self.names)?;

        let all = self.units(&services).into_iter().zip(self.are_up(&services)?);
        let outdated: Vec<String> = all.filter(|(_, is_up)| !is_up).map(|(unit, _)| unit).collect();
        // A socket that a restarted node no longer uses may hold the port of its new one.
        if !systemd::unused_units(&self.names)?.is_empty() {
            systemd::systemctl(&["stop"], &outdated)?;
            systemd::remove_unused_units(&self.names)?;
        }
        // Together, so that systemd orders them. The target starts whatever else it wants.
        systemd::systemctl(&["restart", "--no-block"], &outdated)?;
        systemd::forget_failures(&self.units(&services));
        systemd::systemctl(&["start", "--no-block"], &[self.names.target()]).map(drop)
    }

    pub(super) fn install(
        &self,
        of: &Deployed,
        deployment: &Deployment,
        timeout_secs: u64,
    ) -> Install {
        let dir = self.home.release(&of.target.release);
        let keys = (!of.target.is_plain_text).then(|| self.home.keys(&of.target.authority).0);
        let secret = |PrivateFile { credential, .. }| {
            (credential.clone(), dir.join(release::CREDENTIALS).join(credential))
        };
        Install {
            name: self.home.slug(),
            closed_dirs: Vec::new(),
            weaver: dir.join(release::CLI),
            config: dir.join(release::CONFIG),
            topology: dir.join(release::TOPOLOGY),
            binary: dir.join(release::binary(&deployment.config)),
            binary_moved: true,
            tls_dir: keys.clone(),
            secrets: deployment.private_files().map(secret).collect(),
            overrides: Overrides { id: Some(of.id.clone()), slot: Some(of.slot), tls_dir: keys },
            live_file: Some(self.home.live_file()),
            working_dir: Some(dir.clone()),
            ready_timeout_secs: Some(timeout_secs),
        }
    }

    pub(super) fn retire(&self, nodes: &[(NodeName, Slot)], wait: &Wait) -> Result<bool> {
        let mut services = systemd::services(&self.names)?;
        services.retain(|service| nodes.contains(&(service.node.clone(), service.slot)));
        self.drain(self.units(&services), wait)
    }

    pub(super) fn retire_rendered(&self, only_fronts: bool, wait: &Wait) -> Result<bool> {
        let mut rendered = systemd::rendered(&self.names)?;
        rendered.retain(|_, unit| !only_fronts || !unit.sockets.is_empty());
        let units = Vec::from_iter(rendered.into_keys());
        systemd::systemctl(&["disable", "--no-reload"], &units)?;
        self.drain(units, wait)
    }

    /// Returns whether the services have stopped, and are gone with their sockets.
    fn drain(&self, units: Vec<String>, wait: &Wait) -> Result<bool> {
        systemd::systemctl(&["stop", "--no-block"], &units)?;
        let have_stopped = wait.poll(|| {
            let states = systemd::properties(&units)?;
            Ok(states
                .iter()
                .all(|unit| ["inactive", "failed"].contains(&unit.active_state.as_str())))
        })?;
        ensure!(have_stopped || !wait.is_last, "{} will not stop", units.join(", "));
        if have_stopped {
            systemd::remove(&units)?;
            systemd::remove_unused_units(&self.names)?;
        }
        Ok(have_stopped)
    }
}

/// The index of each of `nodes` in the topology.
pub(super) fn indices(deployment: &Deployment, nodes: &[NodeName]) -> Result<Vec<usize>> {
    let find = |node: &NodeName| deployment.topology.find_node(node.as_str()).map_err(Report::from);
    Ok(nodes.iter().map(find).collect::<Result<_, _>>()?)
}

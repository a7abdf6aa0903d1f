//! One host's part in a rollout. It runs as root, and every step can be taken again.

mod gate;
mod home;
mod systemd;

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use weaver_topology::launch::Overrides;
use weaver_topology::{Config, Deployment, NodeName, Report, credential};

use super::{Action, Deployed, Facts, History, Service};
use crate::app::Check;
use crate::file::{Mode, write_file};
use crate::release;
use crate::units::{self, Install, Names};

pub(crate) use home::Home;

pub(crate) struct Host {
    /// Its name in the inventory.
    name: String,
    home: Home,
    names: Names,
}

impl Host {
    pub(crate) fn new(app: &str, name: String) -> Self {
        Self { name, home: Home::of(app), names: Names::of(app) }
    }

    pub(crate) fn facts(&self) -> Result<Facts> {
        let with_state = |service: Service| Ok((service.clone(), self.is_up(&service)?));
        Ok(Facts {
            history: self.home.history()?,
            live: self.home.live(),
            services: systemd::services(&self.names)?
                .into_iter()
                .map(with_state)
                .collect::<Result<_>>()?,
            releases: self.home.releases(),
            unfinished: self.home.unfinished().exists(),
        })
    }

    /// Runs the release's binary far enough to check it against the two files.
    pub(crate) fn check(&self, release: &str) -> Result<Deployment> {
        let dir = self.home.release(release);
        let mut report = Report::default();
        let config = Config::read(&dir.join(release::CONFIG), &mut report).ok_or(report)?;
        let binary = dir.join(release::binary(&config));
        Check { binary: Some(&binary), ..Check::default() }
            .deployment(config.path(), &dir.join(release::TOPOLOGY))
    }

    pub(crate) fn take(&self, action: &Action) -> Result<()> {
        if !self.home.unfinished().exists() {
            // Restarts are counted against a rollout, so those from before it are forgotten.
            systemd::services(&self.names)?
                .iter()
                .for_each(|service| systemd::forget_failures(&self.unit(service)));
            write_file(&self.home.unfinished(), "", Mode::Public)?;
        }
        match action {
            Action::Start { of, only } => self.start(of, only.as_ref()),
            Action::Await { of, only, timeout_secs } => {
                self.await_ready(of, only.as_ref(), *timeout_secs)
            }
            Action::Switch { to, gently } => self.switch(to, *gently),
            Action::Watch { of, millis, singletons_only } => {
                self.watch(of, *millis, *singletons_only)
            }
            Action::Commit(history) => self.home.commit(history),
            Action::Retire { keep, order } => self.retire(|s| {
                s.order == *order && !keep.as_ref().is_some_and(|k| k.claims(&self.name, s))
            }),
            Action::Clean { keep, spare } => self.clean(keep.as_ref(), *spare),
            Action::Purge => {
                self.retire(|_| true)?;
                std::fs::remove_dir_all(&self.home.dir)
                    .with_context(|| format!("cannot remove {}", self.home.dir.display()))
            }
        }
    }

    fn unit(&self, service: &Service) -> String {
        self.names.service(&service.node, Some(service.slot))
    }

    fn start(&self, of: &Deployed, only: Option<&NodeName>) -> Result<()> {
        let deployment = self.check(&of.target.release)?;
        let find = |node: &NodeName| {
            deployment
                .topology
                .find_node(node.as_str())
                .map_err(|problem| Report::from(problem).into())
        };
        let own: Vec<usize> = of.nodes(&self.name).iter().map(find).collect::<Result<_>>()?;
        let (install, order, mut started) =
            (self.install(of, &deployment.config), deployment.stop_order(), Vec::new());
        for (node, &index) in of
            .nodes(&self.name)
            .iter()
            .zip(&own)
            .filter(|(node, _)| only.is_none_or(|only| only == *node))
        {
            // One name can stand for several of the inventory's hosts, which `check` cannot see.
            let (has_singleton, hosts) =
                (deployment.has_singleton(index), of.target.hosts.values());
            ensure!(
                !has_singleton || hosts.filter(|nodes| nodes.contains(node)).count() == 1,
                "node `{node}` holds a singleton, but matches several hosts; name one in its `hosts`"
            );
            let mut units = units::of_node(&deployment, index, &own, &install)?;
            let sockets = units.keys().filter(|unit| unit.ends_with(".socket")).cloned().collect();
            let service = Service {
                node: node.clone(),
                release: of.target.release.clone(),
                id: of.id.clone(),
                slot: of.slot,
                order: order[index],
                sockets,
                has_singleton,
            };
            *units.entry(self.unit(&service)).or_default() += &systemd::record(&service)?;
            systemd::write(&units)?;
            started.push(service);
        }
        systemd::reload(&self.names)?;
        for service in &started {
            let unit = self.unit(service);
            if !self.is_up(service)? {
                systemd::systemctl(&["stop", &unit])?;
            }
            systemd::forget_failures(&unit);
        }
        // A socket that a restarted node no longer uses may hold the port of its new one.
        systemd::remove_unused_sockets(&self.names)?;
        // Together, so that systemd orders them. The target starts whatever else it wants.
        let units: Vec<String> =
            started.iter().map(|service| self.unit(service)).chain([self.names.target()]).collect();
        systemd::systemctl(
            &[&["start", "--no-block"], &*units.iter().map(String::as_str).collect::<Vec<_>>()]
                .concat(),
        )?;
        self.catch_early_crash(of, &started)
    }

    fn install(&self, of: &Deployed, config: &Config) -> Install {
        let dir = self.home.release(&of.target.release);
        let secret = |written: String| {
            (written.clone(), dir.join(release::CREDENTIALS).join(credential::for_file(&written)))
        };
        Install {
            weaver: dir.join(release::CLI),
            config: dir.join(release::CONFIG),
            topology: dir.join(release::TOPOLOGY),
            binary: dir.join(release::binary(config)),
            binary_moved: true,
            tls_dir: Some(self.home.pki()),
            secrets: config.secret_files().into_iter().map(secret).collect(),
            overrides: Overrides {
                id: Some(of.id.clone()),
                slot: Some(of.slot),
                tls_dir: Some(self.home.pki()),
            },
            live_file: Some(self.home.live_file()),
            working_dir: Some(dir.clone()),
        }
    }

    fn switch(&self, to: &Deployed, gently: bool) -> Result<()> {
        let (new, old): (Vec<_>, Vec<_>) =
            systemd::services(&self.names)?.into_iter().partition(|service| service.id == to.id);
        let is_orphan =
            |socket: &String| !new.iter().any(|service| service.sockets.contains(socket));
        let was_live = self.home.live();
        let staying = old.iter().filter(|s| {
            gently && was_live.contains(&s.id.to_string()) && s.sockets.iter().any(is_orphan)
        });
        let ids: BTreeSet<String> = staying
            .map(|service| &service.id)
            .chain([&to.id])
            .map(|id| format!("{id}\n"))
            .collect();
        write_file(&self.home.live_file(), ids.into_iter().collect::<String>(), Mode::Public)
    }

    fn retire(&self, is_retired: impl Fn(&Service) -> bool) -> Result<()> {
        let units: Vec<String> = systemd::services(&self.names)?
            .iter()
            .filter(|s| is_retired(s))
            .map(|s| self.unit(s))
            .collect();
        systemd::remove(&units)?;
        systemd::remove_unused_sockets(&self.names)?;
        systemd::reload(&self.names)
    }

    fn clean(&self, keep: Option<&History>, spare: usize) -> Result<()> {
        self.retire(|_| false)?;
        if let Some(history) = keep {
            self.switch(&history.current, false)?;
        }
        let nodes: Vec<_> = systemd::services(&self.names)?.into_iter().map(|s| s.node).collect();
        self.home.prune(keep, spare, &nodes)?;
        Ok(std::fs::remove_file(self.home.unfinished())?)
    }
}

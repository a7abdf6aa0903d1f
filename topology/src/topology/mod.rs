//! `topology.toml`: one deployment of the app.

mod acme;
mod addresses;
mod alerts;
mod kube;
mod leases;
mod listener;
mod node;
mod rollout;
mod secret;
mod tables;
mod tls;

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::address::{Host, SshHost};
use crate::config::Config;
use crate::name::{DeploymentId, Environment};
use crate::reader::{self};
use crate::report::{Invalid, Problem, Report, suggest};
use crate::settings::SettingsFile;
use crate::source::{Kind, Located, Place, Source};

pub use acme::{Acme, Domains};
pub use alerts::Heartbeat;
pub use kube::{Autoscale, Cluster, Exposure, Kube, amount, object_name};
pub use leases::Leases;
pub use listener::{ListenerOptions, ListenerTls};
pub use node::Node;
pub use rollout::{HttpCheck, Rollout};
pub use secret::TopologySecret;
pub use tables::{Dns, Limits};
use tls::TlsTable;
pub use tls::{Pki, TlsChoice, TlsDir, TlsFiles};

/// The contents of `topology.toml`.
#[derive(Clone, Debug)]
pub struct Topology {
    /// Where `nodes` first stands, for problems that belong to no one node.
    pub(crate) place: Place,
    /// Nodes with different ids never talk.
    pub id: DeploymentId,
    /// Makes this a deployment of its own, beside the app's others.
    pub environment: Option<Environment>,
    /// In the file's order.
    pub nodes: Vec<Node>,
    /// What it says about mutual TLS. [`tls`](Self::tls) tells what follows from that.
    pub tls_choice: TlsChoice,
    /// Where its certificates are, or would be.
    pub tls_dir: Located<TlsDir>,
    /// `None` if its certificates are elsewhere than in `pki`.
    pub pki: Option<Pki>,
    /// What it lays over the settings of `weaver.toml`, in order.
    pub settings: Vec<SettingsFile>,
    /// `[limits]`.
    pub limits: Limits,
    /// `[dns]`; without it, the system's settings apply.
    pub dns: Option<Dns>,
    /// `[acme]`.
    pub acme: Acme,
    /// `alerts.heartbeat`, which the first node requests.
    pub heartbeat: Option<Heartbeat>,
    /// `[leases]`.
    pub leases: Option<Leases>,
    /// Whether it has options for Kubernetes, where the cluster has the leases.
    pub(crate) is_for_kubernetes: bool,
    /// `[rollout]`.
    pub rollout: Rollout,
    /// `[kube]`.
    pub kube: Cluster,
    slot_offset: Option<u16>,
}

/// One of two sets of node ports, so that two releases can run side by side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Slot {
    /// The ports as written.
    #[default]
    A,
    /// The ports as written, plus `slot_offset`.
    B,
}

impl Slot {
    /// Both slots.
    pub const ALL: [Self; 2] = [Self::A, Self::B];

    /// The slot that this is not.
    #[must_use]
    pub fn other(self) -> Self {
        if self == Self::A { Self::B } else { Self::A }
    }
}

impl std::str::FromStr for Slot {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "a" => Ok(Self::A),
            "b" => Ok(Self::B),
            _ => Err(Invalid::new(format!("there is no slot `{text}`"), "use `a` or `b`")),
        }
    }
}

impl std::fmt::Display for Slot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if *self == Self::A { "a" } else { "b" })
    }
}

impl Topology {
    const DEFAULT_SLOT_OFFSET: u16 = 1000;

    /// Reads the file and applies every rule that needs no knowledge of the app.
    ///
    /// The result is of use for further checks even if `report` gained errors.
    pub fn read(path: &Path, report: &mut Report) -> Option<Self> {
        let source = Source::read(path, Kind::Topology).map_err(|p| report.add(p)).ok()?;
        Self::from_source(&source, report)
    }

    /// Like [`read`](Self::read), for text that is in no file.
    pub fn parse(label: &str, text: &str, report: &mut Report) -> Option<Self> {
        Self::from_source(&Source::new(Path::new(label), text.to_owned(), Kind::Topology), report)
    }

    fn from_source(source: &Arc<Source>, report: &mut Report) -> Option<Self> {
        let mut root = reader::parse(source, report)?.table(report)?;
        if let Some(app) = root.entries.iter().find(|entry| entry.key.value == "serviceweaver") {
            let help = "give the file with the `[nodes.NAME]` tables here";
            report.add(app.key.place.error("this is a weaver.toml, not a topology", help));
            return None;
        }
        let id = root.take("id").and_then(|entry| entry.parsed(report));
        let environment = root.take("environment").and_then(|entry| entry.parsed(report));
        let environment: Option<Environment> = environment.map(|environment| environment.value);
        let slot_offset = root.take("slot_offset").and_then(|entry| entry.count(60_000, report));
        let settings =
            root.take_list("settings").into_iter().enumerate().filter_map(|(index, entry)| {
                Some(
                    entry
                        .parsed_with(|text| SettingsFile::new(&source.path, index, text), report)?
                        .value,
                )
            });
        let settings = settings.collect();
        let mut table = |name: &'static str| root.take(name).and_then(|entry| entry.table(report));
        let [nodes, tls, limits, dns, acme, alerts, leases, rollout, kube] =
            ["nodes", "tls", "limits", "dns", "acme", "alerts", "leases", "rollout", "kube"]
                .map(&mut table);
        root.finish(report);

        let Some(nodes) = nodes.filter(|nodes| !nodes.entries.is_empty()) else {
            let help = "add a `[nodes.NAME]` table; `weaver topology CONFIG` prints a start";
            report.add(source.place(0..0).error("the topology has no nodes", help));
            return None;
        };
        let place = nodes.key.place;
        let is_for_kubernetes =
            kube.is_some() || nodes.entries.iter().any(|node| node.value.get("kube").is_some());
        let nodes = node::read_all(nodes.entries, report);
        let tls = tls.map(|table| TlsTable::read(table, report)).unwrap_or_else(|| {
            let exposed = nodes.iter().find(|node| !node.is_on_loopback());
            let place = exposed.map_or(&place, |node| &node.address.place).clone();
            TlsTable { place, choice: TlsChoice::Unsaid, dir: None }
        });
        let pki = Pki::beside(&source.path, &source.dir, environment.as_ref());
        let names_dir = tls.dir.is_some();
        let elsewhere = tls.dir.filter(|dir| dir.0 != pki.top.0);
        let in_pki = || pki.dir_for(&file_name(&source.path), environment.is_some(), names_dir);
        let topology = Self {
            tls_choice: tls.choice,
            tls_dir: tls.place.holding(elsewhere.clone().unwrap_or_else(in_pki)),
            pki: elsewhere.is_none().then_some(pki),
            environment,
            place,
            settings,
            id: id.map(|id| id.value).unwrap_or_default(),
            rollout: rollout.map(|table| Rollout::read(table, &nodes, report)).unwrap_or_default(),
            nodes,
            limits: limits.map(|table| Limits::read(table, report)).unwrap_or_default(),
            dns: dns.map(|table| Dns::read(table, report)),
            acme: acme.map(|table| Acme::read(table, report)).unwrap_or_default(),
            heartbeat: alerts.and_then(|table| Heartbeat::read(table, report)),
            leases: leases.and_then(|table| Leases::read(table, report)),
            is_for_kubernetes,
            kube: kube.map(|table| Cluster::read(table, report)).unwrap_or_default(),
            slot_offset: slot_offset.and_then(|offset| u16::try_from(*offset).ok()),
        };
        addresses::check(&topology, report);
        if is_for_kubernetes {
            topology.check_for_kubernetes(report);
        }
        Some(topology)
    }

    /// Gives each listener that `[single]` or `[multi]` leaves out its address in the `topology.toml` beside
    /// `config`, if that address is on loopback.
    pub fn lend_local_listeners(config: &mut Config) {
        let topology = Self::read(&config.dir().join("topology.toml"), &mut Report::default());
        let listeners = topology
            .into_iter()
            .flat_map(|topology| topology.nodes)
            .flat_map(|node| node.listeners);
        for (name, address) in listeners.filter(|(_, address)| address.is_loopback()) {
            for section in [&mut config.single, &mut config.multi] {
                if section.listener(&name).is_none() {
                    section.listeners.push((name.clone(), address.clone()));
                }
            }
        }
    }

    /// Reports the options that are the cluster's job on Kubernetes.
    pub fn check_for_kubernetes(&self, report: &mut Report) {
        if let Some(Leases(url)) = &self.leases {
            let help = "remove the table; `failover` uses the cluster's own Leases there";
            report.add(url.place.error("`[leases]` is not for Kubernetes", help));
        }
        if let Some(Heartbeat(url)) = &self.heartbeat {
            let help = "no node there knows which pods are missing; use the rules of `weaver render prometheus`";
            report.add(url.place.error("`heartbeat` does not work on Kubernetes", help));
        }
        for (name, options) in self.nodes.iter().flat_map(|node| &node.listener_options) {
            if let Some(domains) = &options.domains {
                let help = format!(
                    "let cert-manager get the certificate, and name its Secret in `kube.listeners.{name}.tls_secret`"
                );
                report.add(domains.place.error("`domains` does not work on Kubernetes", help));
            }
            if let Some(redirect) = &options.redirect {
                let help = "let your Ingress or Gateway redirect";
                report.add(redirect.place.error("`redirect` does not work on Kubernetes", help));
            }
        }
    }

    /// The whole file.
    pub fn text(&self) -> &str {
        &self.place.source.text
    }

    /// The file's path, as it was given.
    pub fn path(&self) -> &Path {
        &self.place.source.path
    }

    /// The last part of that path.
    pub fn file_name(&self) -> String {
        file_name(self.path())
    }

    /// What tells it from the app's other topologies in any checkout: its path from the directory of
    /// `weaver.toml`.
    pub fn name_beside(&self, config: &Config) -> String {
        let [own, apps] = [self.dir(), config.dir()]
            .map(|dir| dir.canonicalize().unwrap_or_else(|_| dir.to_owned()));
        let shared = own.iter().zip(&apps).take_while(|(one, other)| one == other).count();
        let up = apps.iter().skip(shared).map(|_| "..".as_ref());
        let dir = std::path::PathBuf::from_iter(up.chain(own.iter().skip(shared)));
        dir.join(self.file_name()).to_string_lossy().into_owned()
    }

    /// What this deployment of `app` is called: `shop`, or `shop-staging`.
    pub fn deployment_name(&self, app: &str) -> String {
        Environment::qualify(self.environment.as_ref(), app)
    }

    /// Whether no node is reached by more than loopback.
    pub fn is_on_loopback(&self) -> bool {
        self.nodes.iter().all(Node::is_on_loopback)
    }

    /// Where the certificates are, if nodes use mutual TLS.
    pub fn tls(&self) -> Option<&Located<TlsDir>> {
        let is_on = match self.tls_choice {
            TlsChoice::Unsaid => !self.is_on_loopback(),
            choice => choice == TlsChoice::On,
        };
        is_on.then_some(&self.tls_dir)
    }

    /// The interface on which `node` listens for its peers, or `None` for all. A node that has no TLS
    /// is no further open than its peers need.
    pub(crate) fn interface_of(&self, node: &Node) -> Option<Host> {
        let is_confined =
            self.tls().is_none() && self.is_on_loopback() && node.address.specific_host().is_none();
        let dialled = node.dial.first().and_then(|address| address.host());
        dialled.filter(|_| is_confined).or(node.address.host.as_ref()).cloned()
    }

    /// The absolute directory that paths in the file are relative to.
    pub fn dir(&self) -> &Path {
        &self.place.source.dir
    }

    /// The index of the node called `name`.
    pub fn find_node(&self, name: &str) -> Result<usize, Problem> {
        let names = self.nodes.iter().map(|node| node.name.as_str());
        names.clone().position(|known| known == name).ok_or_else(|| {
            self.place.error(format!("the topology has no node `{name}`"), suggest(name, names))
        })
    }

    /// The certificates, keys and secrets of its own that deployers ship.
    pub fn private_files(&self) -> impl Iterator<Item = crate::PrivateFile> {
        let all = self.nodes.iter().flat_map(Node::certificate_files).map(|(_, tls)| tls);
        let shipped = all.filter(|tls| tls.is_shipped).flat_map(ListenerTls::files);
        let secrets = self.secrets().filter_map(TopologySecret::private_file);
        shipped.chain(&self.acme.ca).chain(secrets).cloned()
    }

    /// The secrets that it names.
    pub fn secrets(&self) -> impl Iterator<Item = &TopologySecret> {
        let heartbeat = self.heartbeat.iter().map(|Heartbeat(url)| &url.value);
        heartbeat.chain(self.leases.iter().map(|Leases(url)| &url.value))
    }

    /// One login for each host. If any node names a user for a host, that counts.
    pub fn logins(&self) -> Vec<&SshHost> {
        let mut logins = Vec::from_iter(self.nodes.iter().flat_map(|node| &node.hosts));
        logins.sort_by_key(|login| (&login.host, login.user.is_none()));
        logins.dedup_by_key(|login| &login.host);
        logins
    }

    /// How far slot `b` lies from slot `a`.
    pub fn slot_offset(&self) -> u16 {
        self.slot_offset.unwrap_or(Self::DEFAULT_SLOT_OFFSET)
    }

    /// What is added to node ports in `slot`.
    pub fn port_shift(&self, slot: Slot) -> u16 {
        if slot == Slot::A { 0 } else { self.slot_offset() }
    }

    /// Reports what keeps both slots from running at once: as errors if they will have to.
    pub fn check_slots(&self, required: bool, report: &mut Report) {
        for problem in addresses::slot_clashes(self) {
            let required = required || self.slot_offset.is_some();
            report.add(if required { problem } else { problem.warning() });
        }
    }

    /// Moves to a directory of its own if the files in `pki` are another topology's. Whatever makes keys
    /// or hands them out must do this first.
    pub fn keep_keys_apart(&mut self) {
        if let Some(pki) = self.pki.as_ref().filter(|pki| pki.is_anothers(&self.file_name())) {
            self.tls_dir.value = pki.below.clone();
        }
    }

    /// Turns mutual TLS on with the certificates in `dir`, whatever the file says.
    pub fn set_tls_dir(&mut self, dir: TlsDir) {
        (self.tls_choice, self.tls_dir.value, self.pki) = (TlsChoice::On, dir, None);
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

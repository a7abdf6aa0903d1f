//! `weaver up --ssh`: copies a release to each host, and runs its nodes there while this lasts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use futures_util::future::join_all;
use indicatif::{MultiProgress, ProgressBar};
use tokio::sync::Semaphore;
use weaver_topology::{Config, Host, Node, NodeName, SshHost, TlsChoice, TlsDir, Topology};

use super::login::{self, Login};
use crate::app::Check;
use crate::error::checked;
use crate::file::Mode;
use crate::pki;
use crate::release::share::{self, Literals};
use crate::release::{self, Checked, File, Release, slug};
use crate::runtime::{attend, block_on};
use crate::shell::quote;
use crate::supervisor::{self, Console, LOGGED_IN, Remote, Supervised};

/// By its default `MaxStartups`, sshd drops connections once ten are waiting to log in.
const LOGINS_AT_ONCE: usize = 4;

/// What goes to the hosts.
struct Shipment<'a> {
    config: &'a Config,
    /// The deployment's.
    name: String,
    /// The files that hold no secret.
    release: Release,
    private: Vec<File>,
    /// The credentials that each node reads. Empty if that is not known.
    secrets: BTreeMap<NodeName, Vec<String>>,
    literals: Literals,
    tls: Option<TlsDir>,
}

pub(crate) fn up(
    config: &Path,
    topology: &Path,
    cli: Option<PathBuf>,
    log_dir: Option<&Path>,
) -> Result<()> {
    let Checked { config, topology, stop_order, secrets, literals } =
        release::check_for_hosts(config, topology, &Check::default())?;
    let hosts = hosts(&topology)?;
    let tls = (topology.tls_choice != TlsChoice::Off).then(|| topology.tls_dir.value.clone());
    if tls.is_some() {
        pki::ensure(&topology, &pki::Policy::default())?
            .iter()
            .for_each(|change| note!("{change}"));
    }
    let files = Release::files(&config, &topology, &cli.map_or_else(std::env::current_exe, Ok)?)?;
    // The private files differ from host to host, so they travel with the keys in each run.
    let (private, public) = files.into_iter().partition(|file| file.mode == Mode::Private);
    let shipment = Shipment {
        release: Release::of(public, &[])?,
        name: topology.deployment_name(&config.name),
        config: &config,
        private,
        secrets,
        literals,
        tls,
    };

    let logins: BTreeMap<&Host, Semaphore> =
        hosts.keys().map(|login| (&login.host, Semaphore::new(LOGINS_AT_ONCE))).collect();
    let mut members = Vec::new();
    for (node, order) in topology.nodes.iter().zip(stop_order) {
        for host in &node.hosts {
            let (script, login) = (
                shipment.script(host, "exec --supervised", &quote(node.name.as_str())),
                Login::new(host),
            );
            let label = if node.hosts.len() == 1 {
                node.name.to_string()
            } else {
                format!("{}@{}", node.name.value, host.host)
            };
            members.push(Supervised {
                label,
                remote: Some(Remote { host: host.host.to_string(), logins: &logins[&host.host] }),
                secure: node.listener_tls.keys().cloned().collect(),
                order,
                command: Box::new(move || {
                    Ok(login.command(&format!("echo {LOGGED_IN} && {script}")))
                }),
            });
        }
    }
    let tasks = block_on(async {
        on_all(hosts.keys(), async |login| login.run("true").await.map(drop)).await?;
        let bars = MultiProgress::new();
        on_all(hosts.keys(), async |login| {
            shipment.deliver(login, &hosts[&login.host], &bars).await
        })
        .await?;
        shipment.release_tasks(&topology).await
    })?;
    let (console, ending) =
        (Console::new(&members, &config, &topology, log_dir), Default::default());
    let drain_timeout = topology.limits.drain_timeout;
    attend(async |wishes| {
        supervisor::run(&tasks, &members, &console, drain_timeout, wishes, &ending).await
    })
}

fn hosts(topology: &Topology) -> Result<BTreeMap<SshHost, Vec<&Node>>> {
    checked(|report| {
        let mut hosts = BTreeMap::<SshHost, Vec<&Node>>::new();
        for node in &topology.nodes {
            if node.hosts.is_empty() {
                report.add(node.name.place.error(
                    format!("only DNS knows where node `{}` runs", node.name.value),
                    "give it `hosts`",
                ));
            }
            node.hosts.iter().for_each(|host| hosts.entry(host.clone()).or_default().push(node));
        }
        Some(hosts)
    })
}

/// Names every host on which `work` fails.
async fn on_all(
    hosts: impl Iterator<Item = &SshHost>,
    work: impl AsyncFn(&Login) -> Result<()>,
) -> Result<()> {
    let logins: Vec<Login> = hosts.map(Login::new).collect();
    let results = join_all(logins.iter().map(|login| work(login))).await;
    let failures = logins
        .iter()
        .zip(results)
        .filter_map(|(login, result)| Some(format!("\n  {}: {:#}", login.host, result.err()?)));
    match failures.collect::<String>() {
        failures if failures.is_empty() => Ok(()),
        failures => bail!("nothing was started, since some hosts cannot be used:{failures}"),
    }
}

impl Shipment<'_> {
    /// Relative to the login's home, which other logins may share.
    fn home(&self, host: &SshHost) -> String {
        format!(".cache/weaver/{}/{}", slug(&self.name), slug(&host.to_string()))
    }

    /// Runs `weaver` in the release on the two files.
    fn script(&self, host: &SshHost, command: &str, last: &str) -> String {
        let binary = quote(&release::binary(self.config).to_string_lossy());
        let tls = if self.tls.is_some() { "--tls-dir ../run" } else { "" };
        let environment = format!("CREDENTIALS_DIRECTORY=\"$PWD/../run/{}\"", release::CREDENTIALS);
        let command = format!(
            "{} {command} --binary {binary} {tls} ../run/{} ../run/{} {last}",
            release::CLI,
            release::CONFIG,
            release::TOPOLOGY
        );
        format!("cd {}/{} && {environment} exec {command}", self.home(host), self.release.hash)
    }

    /// The app's binary may be unable to run here, so a host is asked which there are.
    async fn release_tasks(&self, topology: &Topology) -> Result<Vec<Supervised<'static>>> {
        let Some(first) = topology.nodes.iter().find_map(|node| node.hosts.first()) else {
            return Ok(Vec::new());
        };
        let checked = Login::new(first)
            .run(&self.script(first, "check --no-private-files --json", ""))
            .await?;
        let checked: serde_json::Value =
            serde_json::from_str(&checked[checked.find('{').unwrap_or(0)..])?;
        let task = |task: &serde_json::Value| {
            let (name, node) =
                (task["name"].as_str()?, topology.find_node(task["node"].as_str()?).ok()?);
            let host = topology.nodes[node].hosts.first()?;
            let (script, login) =
                (self.script(host, "task --supervised", &quote(name)), Login::new(host));
            let command = Box::new(move || Ok(login.command(&script)));
            Some(Supervised {
                label: name.to_owned(),
                remote: None,
                secure: Vec::new(),
                order: 0,
                command,
            })
        };
        Ok(checked["release_tasks"].as_array().into_iter().flatten().filter_map(task).collect())
    }

    async fn deliver(&self, login: &Login, nodes: &[&Node], bars: &MultiProgress) -> Result<()> {
        let (home, hash) = (self.home(&login.host), &self.release.hash);
        if login
            .run(&format!("if [ -d {home}/{hash} ]; then touch {home}/{hash} && echo present; fi"))
            .await?
            .contains("present")
        {
            note!("{}: has the release {hash} already", login.host);
        } else {
            let size = self
                .release
                .files
                .iter()
                .filter_map(|file| Some(file.source.metadata().ok()?.len()))
                .sum();
            note!("{}: copying the release {hash} ({})", login.host, indicatif::HumanBytes(size));
            let bar = login::progress(bars, &login.host, size)?;
            login.copy(&self.release.files, &format!("{home}/{hash}"), &bar).await?;
            bar.finish_and_clear();
            // The three newest releases stay.
            login
                .run(&format!(
                    "cd {home} && ls -t | grep -E '^[0-9a-f]{{12}}$' | tail -n +4 | xargs rm -rf"
                ))
                .await?;
        }

        let names = Vec::from_iter(nodes.iter().map(|node| node.name.value.clone()));
        let mut own = share::of_nodes(&self.private, &self.literals, &names)?;
        own.retain(|file| {
            let Ok(credential) = file.path.strip_prefix(release::CREDENTIALS) else { return true };
            let reads = |all: &Vec<String>| all.iter().any(|name| Path::new(name) == credential);
            names.iter().any(|node| self.secrets.get(node).is_none_or(reads))
        });
        let keys = self
            .tls
            .iter()
            .flat_map(|dir| nodes.iter().map(|node| dir.node(&node.name)))
            .flat_map(|files| [files.ca, files.cert, files.key]);
        own.extend(keys.map(|source| File {
            path: source.file_name().unwrap_or_default().into(),
            source,
            mode: Mode::Private,
            text: None,
        }));
        login.copy(&own, &format!("{home}/run"), &ProgressBar::hidden()).await?;
        login.run(&self.script(&login.host, "check --no-private-files", "")).await.map(drop)
    }
}

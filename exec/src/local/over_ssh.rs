//! `weaver up --ssh`: copies a release to each host, and runs its nodes there while this lasts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use indicatif::MultiProgress;
use tokio::sync::Semaphore;
use weaver_topology::{
    Config, Host, Node, NodeName, SshHost, TlsChoice, TlsDir, Topology, printable,
};

use super::supervisor::{self, Console, LOGGED_IN, Remote, Supervised};
use crate::app::Check;
use crate::app::pki;
use crate::app::release::share::{self, Literals};
use crate::app::release::{self, Checked, File, Release, slug};
use crate::base::error::checked;
use crate::base::file::Mode;
use crate::base::runtime::{attend, block_on};
use crate::base::shell::quote;
use crate::ssh::{self, Session, Upload};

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
            let script = shipment.script(host, "exec --supervised", &quote(node.name.as_str()));
            let label = if node.hosts.len() == 1 {
                node.name.to_string()
            } else {
                format!("{}@{}", node.name.value, host.host)
            };
            members.push(Supervised {
                label,
                remote: Some(Remote { host: host.host.to_string(), logins: &logins[&host.host] }),
                secure: node.secure_listeners(),
                order,
                command: Box::new(move || {
                    Ok(ssh::command(host, &format!("echo {LOGGED_IN} && {script}")))
                }),
            });
        }
    }
    let tasks = block_on(async {
        let sessions = on_all(&hosts, async |host, _| {
            let mut session = Session::as_user(host).await?;
            run(&mut session, "true").await.map(|_| session)
        })
        .await?;
        let bars = MultiProgress::new();
        on_all(sessions, async |host, mut session| {
            shipment.deliver(host, &mut session, &hosts[host], &bars).await
        })
        .await?;
        shipment.release_tasks(&topology).await
    })?;
    let console = Console::new(&members, &config, &topology, log_dir);
    let ending = Default::default();
    let drain_timeout = topology.limits.drain_timeout;
    attend(async |stop_requests| {
        supervisor::run(&tasks, &members, &console, drain_timeout, stop_requests, &ending).await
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
async fn on_all<'a, T, U>(
    hosts: impl IntoIterator<Item = (&'a SshHost, T)>,
    work: impl AsyncFn(&SshHost, T) -> Result<U>,
) -> Result<Vec<(&'a SshHost, U)>> {
    let results =
        join_all(hosts.into_iter().map(async |(host, given)| (host, work(host, given).await)))
            .await;
    let failure = |(host, result): &(&SshHost, Result<U>)| {
        Some(format!("\n  {host}: {:#}", result.as_ref().err()?))
    };
    match results.iter().filter_map(failure).collect::<String>() {
        failures if failures.is_empty() => Ok(results
            .into_iter()
            .filter_map(|(host, result)| Some((host, result.ok()?)))
            .collect()),
        failures => bail!("nothing was started, since some hosts cannot be used:{failures}"),
    }
}

/// The script's output. If it fails, the session ends, and the error is what it has said.
async fn run(session: &mut Session, script: &str) -> Result<String> {
    session.run(&format!("({script}) || exit 1"), ssh::TIMEOUT).await.map_err(|error| {
        anyhow!(Vec::from_iter(format!("{error:#}").lines().take(40).map(printable)).join("\n    "))
    })
}

/// Replaces `home/name` with a directory that holds `files`, in one step.
async fn copy(
    session: &mut Session,
    files: &[File],
    home: &str,
    name: &str,
    bars: &MultiProgress,
) -> Result<()> {
    let scratch = crate::base::file::private_dir()?;
    let source = scratch.path().join(format!("{name}.tar"));
    session.upload(&Upload::of_archive(files, source, home.into())?, bars).await?;
    let unpack = r#"umask 077 && rm -rf "$d.new" && mkdir "$d.new" && tar -xf "$d.tar" -C "$d.new" && rm -rf "$d" "$d.tar" && mv "$d.new" "$d""#;
    run(session, &format!("d={} && {unpack}", quote(&format!("{home}/{name}")))).await.map(drop)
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
        let script = self.script(first, "check --no-private-files --json", "");
        let checked = run(&mut Session::as_user(first).await?, &script).await?;
        let checked: serde_json::Value =
            serde_json::from_str(&checked[checked.find('{').unwrap_or(0)..])?;
        let task = |task: &serde_json::Value| {
            let name = task["name"].as_str()?;
            let node = topology.find_node(task["node"].as_str()?).ok()?;
            let host = topology.nodes[node].hosts.first()?;
            let script = self.script(host, "task --supervised", &quote(name));
            let host = host.clone();
            let command = Box::new(move || Ok(ssh::command(&host, &script)));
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

    async fn deliver(
        &self,
        host: &SshHost,
        session: &mut Session,
        nodes: &[&Node],
        bars: &MultiProgress,
    ) -> Result<()> {
        let home = self.home(host);
        let hash = &self.release.hash;
        let look = format!(
            "umask 077 && mkdir -p {home} && if [ -d {home}/{hash} ]; then touch {home}/{hash} && echo present; fi"
        );
        if run(session, &look).await?.contains("present") {
            note!("{host}: has the release {hash} already");
        } else {
            let size = self
                .release
                .files
                .iter()
                .filter_map(|file| Some(file.source.metadata().ok()?.len()))
                .sum();
            note!("{host}: copying the release {hash} ({})", indicatif::HumanBytes(size));
            copy(session, &self.release.files, &home, hash, bars).await?;
            // The three newest releases stay.
            run(
                session,
                &format!(
                    "cd {home} && ls -t | grep -E '^[0-9a-f]{{12}}$' | tail -n +4 | xargs rm -rf"
                ),
            )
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
        copy(session, &own, &home, "run", bars).await?;
        run(session, &self.script(host, "check --no-private-files", "")).await.map(drop)
    }
}

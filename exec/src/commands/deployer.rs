//! `weaver single`, `weaver multi` and `weaver ssh`: each derives a topology, and runs `up` on it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use tokio::net::TcpSocket;
use weaver_topology::TlsChoice;
use weaver_topology::{BindAddress, Config, Manifest, SshHost, count};

use super::{call, dashboard, logs, metrics, profile, status, task, up};
use crate::app::derive::{self, Group, NodeSketch};
use crate::app::pki;
use crate::app::{self, Check};
use crate::base::error::{checked, mistake};
use crate::base::file::{Mode, write_file};
use crate::base::runtime::block_on;
use crate::fleet::{Access, Fleet};
use crate::local::runs::{Run, Runs};
use crate::local::sockets::Sockets;

/// The first of the ports that nodes use on ssh hosts.
const SSH_PORTS: u16 = 19_000;

#[derive(Clone, Copy)]
pub(crate) enum Deployer {
    Single,
    Multi,
    Ssh,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run the app in the foreground, until Ctrl-C
    Deploy {
        /// The app's weaver.toml
        config: PathBuf,
    },
    /// Show every replica of the running app
    Status(Of<status::Options>),
    /// Show the log entries of this and of past runs
    Logs(Of<logs::Options>),
    /// Make the running app log more, or less, for a time
    LogLevel(Of<super::log_level::Options>),
    /// Print the running app's metrics
    Metrics(Of<metrics::Options>),
    /// Profile the running app
    Profile(Of<profile::Options>),
    /// Serve a live page about the running app
    Dashboard(Of<dashboard::Options>),
    /// Call a method of the running app
    Call(Of<call::Options>),
    /// Run one of the app's tasks against the running app
    Task {
        /// The app's weaver.toml
        config: PathBuf,
        #[command(flatten)]
        which: task::Which,
    },
    /// Remove the logs of past runs
    Purge {
        /// Only those of this app
        #[arg(long)]
        app: Option<String>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Of<Options: clap::Args> {
    #[command(flatten)]
    options: Options,
    /// Which app, if there are several
    #[arg(long)]
    app: Option<String>,
}

impl<Options: clap::Args> Of<Options> {
    fn run(
        self,
        runs: &Runs,
        command: impl AsyncFnOnce(Fleet, Options) -> Result<()>,
    ) -> Result<()> {
        block_on(command(
            Fleet::new(&runs.running(self.app.as_deref())?, &Access::default())?,
            self.options,
        ))
    }
}

pub(crate) fn run(deployer: Deployer, command: Command) -> Result<()> {
    let runs = Runs::of(["single", "multi", "ssh"][deployer as usize]);
    match command {
        Command::Deploy { config } => {
            let (mut config, manifest) = app::manifest(&config)?;
            weaver_topology::Topology::lend_local_listeners(&mut config);
            let deploy = [single, multi, ssh][deployer as usize];
            deploy(&config, &manifest, &runs.begin(&config.name)?)
        }
        Command::Status(of) => of.run(&runs, status::run),
        Command::Logs(of) if of.options.follow => of.run(&runs, logs::live),
        Command::Logs(of) => logs::saved(&runs.log_files(of.app.as_deref()), &of.options),
        Command::LogLevel(of) => of.run(&runs, super::log_level::run),
        Command::Metrics(of) => of.run(&runs, metrics::run),
        Command::Profile(of) => of.run(&runs, profile::run),
        Command::Dashboard(of) => of.run(&runs, dashboard::run),
        Command::Call(of) => of.run(&runs, call::run),
        Command::Task { config, which } => {
            let name = checked(|report| Config::read(&config, report))?.name;
            task::against(config, runs.running(Some(&name))?, which)
        }
        Command::Purge { app } => {
            runs.purge(app.as_deref()).map(|removed| say!("removed {}", count(removed, "past run")))
        }
    }
}

fn single(config: &Config, manifest: &Manifest, run: &Run) -> Result<()> {
    let group =
        Group::new("single".to_owned(), &Vec::from_iter(0..manifest.components.len()), manifest);
    let address = |name: &String| {
        (
            name.clone(),
            config
                .single
                .listener(name)
                .cloned()
                .unwrap_or_else(BindAddress::any_local)
                .to_string(),
        )
    };
    let node =
        NodeSketch { listeners: group.listeners.iter().map(address).collect(), ..group.sketch() };
    locally(config, run, vec![node], false, &Sockets::default())
}

fn multi(config: &Config, manifest: &Manifest, run: &Run) -> Result<()> {
    let mut nodes = Vec::new();
    let mut shared = Sockets::default();
    for group in derive::groups(config, manifest) {
        for name in &group.listeners {
            let address =
                config.multi.listener(name).cloned().unwrap_or_else(BindAddress::any_local);
            shared.share(name, &address)?;
        }
        // The shared socket takes the place of each listener's address.
        let listeners = || {
            group
                .listeners
                .iter()
                .map(|name| (name.clone(), BindAddress::any_local().to_string()))
                .collect()
        };
        let replicas = if group.has_singleton { 1 } else { config.multi.replicas.unwrap_or(2) };
        nodes.extend((1..=replicas).map(|nth| NodeSketch {
            name: format!("{}-{nth}", group.name),
            listeners: listeners(),
            ..group.sketch()
        }));
    }
    locally(config, run, nodes, config.multi.mtls.unwrap_or(false), &shared)
}

fn locally(
    config: &Config,
    run: &Run,
    mut nodes: Vec<NodeSketch>,
    tls: bool,
    shared: &Sockets,
) -> Result<()> {
    // Bound but not listening, a socket keeps the system from giving its port to anyone who does not
    // ask for it by number, even while its node restarts.
    let mut reserved = Vec::new();
    for node in &mut nodes {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
        node.address = socket.local_addr()?.to_string();
        reserved.extend(cfg!(target_os = "linux").then_some(socket));
    }
    let path = write_topology(run, tls, nodes)?;
    // Warnings about weaver.toml have been shown, and the topology is not the user's to mend.
    let mut report = weaver_topology::Report::default();
    let deployment =
        Check { private_files: true, ..Check::default() }.apply(config.path(), &path, &mut report);
    up::here(&deployment.filter(|_| !report.has_errors()).ok_or(report)?, shared, Some(&run.dir))
}

fn ssh(config: &Config, manifest: &Manifest, run: &Run) -> Result<()> {
    let hosts = locations(config)?;
    let taken: Vec<u16> = config.ssh.listeners.iter().map(|(_, address)| address.port).collect();
    let nodes = derive::groups(config, manifest)
        .into_iter()
        .zip((SSH_PORTS..).filter(|port| !taken.contains(port)))
        .map(|(group, port)| {
            let address = |name: &String| {
                (
                    name.clone(),
                    config
                        .ssh
                        .listener(name)
                        .map_or_else(|| ":0".to_owned(), BindAddress::to_string),
                )
            };
            NodeSketch {
                address: format!(":{port}"),
                hosts: hosts
                    .iter()
                    .take(if group.has_singleton { 1 } else { hosts.len() })
                    .map(SshHost::to_string)
                    .collect(),
                listeners: group.listeners.iter().map(address).collect(),
                ..group.sketch()
            }
        });
    let tls = config.ssh.mtls.unwrap_or(true);
    crate::local::over_ssh::up(
        config.path(),
        &write_topology(run, tls, nodes.collect())?,
        None,
        Some(&run.dir),
    )
}

/// One host on each line; `#` starts a comment.
fn locations(config: &Config) -> Result<Vec<SshHost>> {
    const REMEDY: &str = "write a file with one HOST or USER@HOST on each line";
    let file = config.ssh.locations.as_ref().ok_or_else(|| {
        mistake("`[ssh]` has no `locations`", format!("{REMEDY}, and name it there"))
    })?;
    checked(|report| {
        let mut fail = |cause: String, remedy: &str| {
            report.add(file.place.error(format!("{}: {cause}", file.display()), remedy))
        };
        let text = weaver_topology::read_regular(&file.value)
            .and_then(|bytes| weaver_topology::decode(&bytes))
            .map_err(|error| fail(error.to_string(), REMEDY))
            .ok()?;
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or("").trim());
        let mut hosts: Vec<SshHost> = Vec::new();
        for line in lines.filter(|line| !line.is_empty()) {
            match line.parse::<SshHost>() {
                Ok(login) => hosts
                    .extend((!hosts.iter().any(|known| known.host == login.host)).then_some(login)),
                Err(invalid) => fail(invalid.cause, &invalid.remedy),
            }
        }
        if hosts.is_empty() {
            fail("it names no host".to_owned(), REMEDY);
        }
        Some(hosts)
    })
}

fn write_topology(run: &Run, tls: bool, nodes: Vec<NodeSketch>) -> Result<PathBuf> {
    let path = run.dir.join("topology.toml");
    let choice = if tls { TlsChoice::On } else { TlsChoice::Off };
    write_file(
        &path,
        derive::toml(&format!("{:08x}", weavelet_wire::unique_id() as u32), choice, nodes),
        Mode::Public,
    )?;
    if tls {
        let topology = app::topology(Path::new(&path))?;
        pki::ensure(&topology, &pki::Policy::default())?;
    }
    Ok(path)
}

//! systemd units for a deployment, made from the templates in `systemd/`.

mod credentials;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use weavelet_wire::operator::rollout::handoff;
use weaver_topology::launch::Overrides;
use weaver_topology::{
    BindAddress, Deployment, HTTPS_DIR, Host, Node, NodeName, PrivateFile, Slot, TlsDir, TlsFiles,
    Topology, TopologySecret, credential, graph,
};

use crate::app::release::slug;
use text::{Template, command_line, raw, utf8, word};

pub(crate) use credentials::too_large;

const SERVICE: &str = include_str!("../../../systemd/weaver@.service");
const SOCKET: &str = include_str!("../../../systemd/weaver-web.socket");
const HOLD: &str = include_str!("../../../systemd/weaver-hold@.service");

/// Units by their file names.
pub(crate) type Units = BTreeMap<String, String>;

/// Where things are on the host, as absolute paths.
#[derive(Clone)]
pub(crate) struct Install {
    /// What the units, the user and the state directory are named after.
    pub(crate) name: String,
    /// Directories on the way to these paths that only their owners may enter.
    pub(crate) closed_dirs: Vec<PathBuf>,
    pub(crate) weaver: PathBuf,
    pub(crate) config: PathBuf,
    pub(crate) topology: PathBuf,
    pub(crate) binary: PathBuf,
    /// Whether `binary` is elsewhere than `weaver.toml` says.
    pub(crate) binary_moved: bool,
    pub(crate) working_dir: Option<PathBuf>,
    pub(crate) tls_dir: Option<PathBuf>,
    /// For each private file, its credential and its path.
    pub(crate) secrets: Vec<(String, PathBuf)>,
    pub(crate) overrides: Overrides,
    pub(crate) live_file: Option<PathBuf>,
    /// How long a rollout waits for a node. systemd must not give up on it sooner.
    pub(crate) ready_timeout_secs: Option<u64>,
}

/// The names of one deployment's units. No part of a name holds a dot, so none can clash.
pub(crate) struct Names(String);

const PREFIX: &str = "weaver-";
const RENEWER: &str = ".renew.service";

impl Names {
    pub(crate) fn of(app: &str) -> Self {
        Self(format!("{PREFIX}{}", slug(app)))
    }

    /// The app's name, as far as it is part of these.
    fn app(&self) -> &str {
        &self.0[PREFIX.len()..]
    }

    /// Relative to `/var/lib`.
    pub(crate) fn state_directory(&self) -> String {
        format!("weaver/{}", self.app())
    }

    /// Relative to `/run`. It is short, since the path of a Unix socket must be.
    fn runtime_directory(&self, node: &NodeName, slot: Slot) -> String {
        format!("{}.{}.{slot}", self.0, slug(node.as_str()))
    }

    pub(crate) fn handoff_socket(&self, node: &NodeName, slot: Slot) -> PathBuf {
        Path::new("/run").join(self.runtime_directory(node, slot)).join("handoff")
    }

    pub(crate) fn guard(&self) -> String {
        format!("{}.rollout.guard.service", self.0)
    }

    pub(crate) fn task(&self, task: &str) -> String {
        format!("{}.{task}.task.service", self.0)
    }

    /// The unit of a task that an operator runs.
    pub(crate) fn once(&self, task: &str, run: &str) -> String {
        format!("{}.{}.{run}.service", self.0, slug(task))
    }

    /// A pattern for that unit, whatever its app and task.
    pub(crate) fn of_run(run: &str) -> String {
        format!("{PREFIX}*.{run}.service")
    }

    /// A pattern for all its services.
    pub(crate) fn services(&self) -> String {
        format!("{}.*.service", self.0)
    }

    /// The task whose unit this is, if it is one of a task.
    pub(crate) fn task_of(unit: &str) -> Option<&str> {
        Some(unit.strip_suffix(".task.service")?.split_once('.')?.1)
    }

    /// Whether `weaver render systemd` may have made it: the service of a task, or of a node with no slot.
    pub(crate) fn is_rendered_name(unit: &str) -> bool {
        let is_node =
            unit.ends_with(".service") && unit.matches('.').count() == 2 && !unit.contains('@');
        is_node || Self::task_of(unit).is_some()
    }

    /// The node whose rendered service this is, unless it is a task's.
    pub(crate) fn node_of(unit: &str) -> Option<&str> {
        unit.split('.').nth(1).filter(|_| Self::task_of(unit).is_none())
    }

    /// The unit that holds the connections of the socket with this name, less its suffix.
    pub(crate) fn hold(&self, socket: &str) -> String {
        format!("{}.hold@{socket}.service", self.0)
    }

    /// The listener whose socket unit this is.
    pub(crate) fn listener_of(socket: &str) -> &str {
        socket.split('.').nth(1).unwrap_or_default()
    }

    /// The port that a socket unit listens on.
    pub(crate) fn port_of(socket: &str) -> Option<u16> {
        socket.strip_suffix(".socket")?.rsplit(['.', '-']).next()?.parse().ok()
    }

    /// The unit that brings a node the renewed certificate files of its host.
    pub(crate) fn renewer(service: &str) -> String {
        format!("{}{RENEWER}", service.strip_suffix(".service").unwrap_or(service))
    }

    /// The service that this unit brings certificates to, if it is such a unit.
    pub(crate) fn renewed_by(unit: &str) -> Option<String> {
        let service = unit.strip_suffix(RENEWER).filter(|service| service.contains('.'))?;
        Some(format!("{service}.service"))
    }

    pub(crate) fn owns(&self, unit: &str) -> bool {
        unit.strip_prefix(&self.0).is_some_and(|rest| rest.starts_with('.'))
    }

    pub(crate) fn target(&self) -> String {
        format!("{}.target", self.0)
    }

    pub(crate) fn service(&self, node: &NodeName, slot: Option<Slot>) -> String {
        format!(
            "{}.{node}{}.service",
            self.0,
            slot.map(|slot| format!(".{slot}")).unwrap_or_default()
        )
    }

    /// By its address too, since two releases share it only if they agree on that.
    fn socket(&self, listener: &str, stream: &str) -> String {
        format!(
            "{}.{listener}.{}.socket",
            self.0,
            stream.replace(['[', ']'], "").replace(['.', ':'], "-")
        )
    }

    /// The target that wants `services`, and the unit that their sockets start.
    pub(crate) fn shared_units(&self, services: &[String]) -> Units {
        let wants: String = services.iter().map(|service| format!("Wants={service}\n")).collect();
        let target = format!(
            "[Unit]\nDescription=All nodes of {} on this host\n{wants}\n[Install]\nWantedBy=multi-user.target\n",
            self.0
        );
        Units::from([(self.target(), target), (self.hold(""), HOLD.to_owned())])
    }
}

/// The unit that judges a release while the file `trial` is there.
pub(crate) fn guard(names: &Names, weaver: &Path, trial: &Path) -> Result<String> {
    let command =
        command_line(&[utf8(weaver)?, "rollout", "guard", "--", names.app()].map(str::to_owned))?;
    Ok(format!(
        "[Unit]\nDescription=Guards the rollout of {} (Weaver)\nConditionPathExists={}\nStartLimitIntervalSec=0\n\n\
         [Service]\nType=exec\nExecStart={command}\nRestart=on-failure\n\n\
         [Install]\nWantedBy=multi-user.target\n",
        names.app(),
        raw(utf8(trial)?)?
    ))
}

/// A node's listeners, their redirects and its `admin`, each with its `ListenStream=` if systemd can bind it.
pub(crate) fn sockets(
    node: &Node,
) -> impl Iterator<Item = (&str, &weaver_topology::Located<BindAddress>, Option<String>)> {
    node.client_addresses().chain(node.admin.iter().map(|address| ("admin", address))).map(
        |(name, address)| {
            let stream = match &address.host {
                None => Some(address.port.to_string()),
                Some(Host::Ip(ip)) => Some(SocketAddr::new(*ip, address.port).to_string()),
                Some(host) => host.is_loopback().then(|| format!("127.0.0.1:{}", address.port)),
            };
            (name, address, stream.filter(|_| address.port != 0))
        },
    )
}

/// A `ListenStream=`, as a topology would write it.
pub(crate) fn address_of(stream: &str) -> String {
    if stream.contains(':') { stream.to_owned() } else { format!(":{stream}") }
}

/// For each node, where the sockets of its listeners take clients.
pub(crate) fn listeners(topology: &Topology) -> BTreeMap<NodeName, Vec<String>> {
    let of_node = |node: &Node| {
        let streams =
            sockets(node).filter(|(name, ..)| *name != "admin").filter_map(|(.., stream)| stream);
        (node.name.value.clone(), streams.map(|stream| address_of(&stream)).collect())
    };
    topology.nodes.iter().map(of_node).collect()
}

/// The service of the node with index `node`, and its sockets. `neighbours` are the host's nodes.
pub(crate) fn of_node(
    deployment: &Deployment,
    node: usize,
    neighbours: &[usize],
    install: &Install,
) -> Result<Units> {
    let app = deployment.name();
    let own = &deployment.topology.nodes[node];
    let names = Names::of(&install.name);
    let slot = install.overrides.slot;
    let mut units = Units::new();
    for (listener, _, stream) in sockets(own) {
        let Some(stream) = stream else { continue };
        let mut socket = Template::new(SOCKET);
        socket
            .set("Description", [raw(&format!("Listener {listener} of {app} (Weaver)"))?])
            .set("StopPropagatedFrom", [names.target()])
            .set("ListenStream", [stream.clone()])
            .set("FileDescriptorName", [listener.to_owned()])
            .set("Service", [names.hold("%N")]);
        units.insert(names.socket(listener, &stream), socket.finish());
    }

    // systemd then stops callers first. Nodes that need each other must not wait for each other.
    let calls = deployment.node_edges();
    let callees = neighbours
        .iter()
        .filter(|&&other| calls[node].contains(&other) && !graph::reachable(&calls, [other])[node]);
    let callees = callees.map(|&other| names.service(&deployment.topology.nodes[other].name, slot));
    let in_rollouts = slot.filter(|_| install.live_file.is_some());
    let handoff = in_rollouts.map(|slot| names.handoff_socket(&own.name, slot));

    let keys =
        install.tls_dir.iter().flat_map(|dir| tls_credentials(TlsDir(dir.clone()).node(&own.name)));
    let on_host = files_on_host(own).map(|file| (file.credential.clone(), file.path.value.clone()));
    let credentials = credentials(deployment, keys.chain(on_host).collect(), install, |name| {
        deployment.reads(node, name)
    })?;
    let unit = names.service(&own.name, slot);
    let renewer = renewer(deployment, own, &unit, install)?;
    let wanted = renewer.iter().map(|_| Names::renewer(&unit));
    let mut service = sandbox(deployment, install, credentials)?;
    service
        .set("Wants", ["network-online.target".to_owned()].into_iter().chain(wanted))
        .set("Description", [raw(&format!("Node {} of {app} (Weaver)", own.name.value))?])
        .set("After", ["network-online.target".to_owned()].into_iter().chain(callees))
        .set("PartOf", [names.target()].into_iter().chain(units.keys().cloned()))
        .set("ExecStart", [command_line(&command("exec", own.name.as_str(), install)?)?])
        .set("RemainAfterExit", [])
        .set("MemoryMax", own.memory.map(|memory| memory.0.to_string()))
        .set("MemorySwapMax", own.memory.map(|_| "0".to_owned()))
        .set("Sockets", units.keys().cloned())
        .set("RuntimeDirectory", in_rollouts.map(|slot| names.runtime_directory(&own.name, slot)))
        .set("Environment", handoff.map(|path| format!("{}={}", handoff::VARIABLE, path.display())))
        .set(
            "TimeoutStartSec",
            install
                .ready_timeout_secs
                .max(deployment.topology.limits.start_timeout.map(|timeout| timeout.as_secs()))
                .map(|secs| (secs + 30).max(90).to_string()),
        )
        .set("WantedBy", [names.target()]);
    units.extend(renewer.map(|text| (Names::renewer(&unit), text)));
    units.insert(unit, service.finish());
    Ok(units)
}

/// The certificates and keys of a node's listeners that the host keeps itself.
fn files_on_host(node: &Node) -> impl Iterator<Item = &PrivateFile> {
    node.certificate_files().filter(|(_, tls)| !tls.is_shipped).flat_map(|(_, tls)| tls.files())
}

/// The unit that lets the node in `service` see those files after a renewal, if it has any.
///
/// systemd reads credentials as root, but only when a unit starts. So this one starts again and again, in
/// the node's sandbox, and copies its credentials to where the node looks for them.
fn renewer(
    deployment: &Deployment,
    node: &Node,
    service: &str,
    install: &Install,
) -> Result<Option<String>> {
    let paths =
        files_on_host(node).map(|file| utf8(&file.path)).collect::<Result<BTreeSet<_>>>()?;
    if paths.is_empty() {
        return Ok(None);
    }
    let load = |path: &&str| raw(&format!("{}:{path}", credential::for_file(path)));
    let copies = paths
        .iter()
        .map(|path| format!(" ${{CREDENTIALS_DIRECTORY}}/{}", credential::for_file(path)));
    let copies = String::from_iter(copies);
    let description = format!(
        "Renewed certificates for node {} of {} (Weaver)",
        node.name.value,
        deployment.name()
    );
    let mut unit = sandbox(deployment, install, paths.iter().map(load).collect::<Result<_>>()?)?;
    unit.without_comments()
        .set("Description", [raw(&description)?])
        .set("PartOf", [service.to_owned()])
        .set("Type", ["exec".to_owned()])
        .set(
            "ExecStart",
            [format!("install -C -D -m 600 -t ${{STATE_DIRECTORY}}/{HTTPS_DIR}{copies}")],
        )
        .set("RestartSec", ["15".to_owned()])
        .set("LogLevelMax", ["warning".to_owned()]);
    for key in ["Wants", "After", "WatchdogSec", "WorkingDirectory", "NonBlocking", "WantedBy"] {
        unit.set(key, []);
    }
    Ok(Some(unit.finish()))
}

/// The service that runs the release task with index `task` once, in the same sandbox as a node. With
/// `remains`, it stays active after it has succeeded.
pub(crate) fn of_task(
    deployment: &Deployment,
    task: usize,
    install: &Install,
    remains: bool,
) -> Result<String> {
    let mut service = task_service(deployment, task, install, Vec::new(), &[])?;
    service
        .set("Type", ["oneshot".to_owned()])
        .set("RemainAfterExit", remains.then(|| "yes".to_owned()))
        .set("TimeoutStartSec", ["infinity".to_owned()]);
    Ok(service.finish())
}

/// One run of a task by an operator.
pub(crate) struct Once<'a> {
    /// The index of the node in whose place it runs.
    pub(crate) node: usize,
    pub(crate) args: &'a [String],
    /// What it shows to the nodes that it calls.
    pub(crate) keys: Option<TlsFiles>,
    /// Its stdin, stdout and stderr.
    pub(crate) pipes: &'a [PathBuf; 3],
}

/// The service for that. It stays loaded after its end, so that its exit code can be read.
pub(crate) fn of_task_once(
    deployment: &Deployment,
    task: usize,
    install: &Install,
    once: &Once<'_>,
) -> Result<String> {
    let node = &deployment.topology.nodes[once.node];
    let mut install = install.clone();
    install.overrides.tls_dir = once.keys.as_ref().map(|keys| keys.ca.with_file_name(""));
    let flags = [format!("--node={}", node.name.value), "--".to_owned()];
    let keys = once.keys.clone().into_iter().flat_map(tls_credentials).collect();
    let mut service =
        task_service(deployment, task, &install, keys, &[&flags, once.args].concat())?;
    service
        .set("Type", ["exec".to_owned()])
        .set("RemainAfterExit", ["yes".to_owned()])
        .set("MemoryMax", node.memory.map(|memory| memory.0.to_string()));
    let mut text = service.finish() + "\n[Service]\n";
    for (stream, pipe) in ["Input", "Output", "Error"].iter().zip(once.pipes) {
        text += &format!("Standard{stream}=file:{}\n", raw(utf8(pipe)?)?);
    }
    Ok(text)
}

fn task_service(
    deployment: &Deployment,
    task: usize,
    install: &Install,
    keys: Vec<(String, PathBuf)>,
    arguments: &[String],
) -> Result<Template> {
    let name = &deployment.manifest.tasks[task].name;
    let credentials =
        credentials(deployment, keys, install, |name| deployment.task_reads(task, name))?;
    let install = Install { live_file: None, ..install.clone() };
    let words = [&command("task", name, &install)?, arguments].concat();
    let mut service = sandbox(deployment, &install, credentials)?;
    service
        .without_comments()
        .set("Description", [raw(&format!("Task {name} of {} (Weaver)", deployment.name()))?])
        .set("ExecStart", [command_line(&words)?]);
    for key in [
        "PartOf",
        "WatchdogSec",
        "Restart",
        "RestartSec",
        "RestartPreventExitStatus",
        "Sockets",
        "NonBlocking",
        "RuntimeDirectory",
        "Environment",
        "WantedBy",
    ] {
        service.set(key, []);
    }
    Ok(service)
}

/// What the services of nodes and of tasks have in common.
fn sandbox(
    deployment: &Deployment,
    install: &Install,
    credentials: Vec<String>,
) -> Result<Template> {
    let is_hidden = |path: &PathBuf| {
        is_hidden_by_sandbox(path) || install.closed_dirs.iter().any(|dir| path.starts_with(dir))
    };
    let covered = install.closed_dirs.iter().map(|dir| word(&format!("{}:ro", utf8(dir)?)));
    let files = install
        .working_dir
        .iter()
        .flat_map(|dir| deployment.config.files.iter().map(|path| dir.join(&path.value)));
    let hidden: Vec<String> = [install.weaver.clone(), install.binary.clone()]
        .into_iter()
        .chain(files)
        .filter(is_hidden)
        .map(|path| word(utf8(&path)?))
        .collect::<Result<_>>()?;
    let names = Names::of(&install.name);
    let mut service = Template::new(SERVICE);
    service
        .set(
            "WorkingDirectory",
            install.working_dir.as_deref().map(|dir| raw(utf8(dir)?)).transpose()?,
        )
        .set(
            "TimeoutStopSec",
            [(deployment.topology.limits.drain_timeout.as_secs() + 6).to_string()],
        )
        .set("LoadCredential", credentials)
        .set("User", [names.0.clone()])
        .set("StateDirectory", [names.state_directory()])
        .set("ProtectHome", [if hidden.is_empty() { "yes" } else { "tmpfs" }.to_owned()])
        .set("TemporaryFileSystem", covered.collect::<Result<Vec<_>>>()?)
        .set("BindReadOnlyPaths", hidden);
    Ok(service)
}

/// Whether a node sees an empty directory on the way to `path`, so that it must be mounted there.
pub(crate) fn is_hidden_by_sandbox(path: &Path) -> bool {
    ["/home", "/root", "/run/user", "/tmp", "/var/tmp"].iter().any(|dir| path.starts_with(dir))
}

/// `weaver VERB CONFIG TOPOLOGY NAME`, with its flags.
fn command(verb: &str, name: &str, install: &Install) -> Result<Vec<String>> {
    let text = |path: &PathBuf| utf8(path).map(str::to_owned);
    let mut words = vec![
        text(&install.weaver)?,
        verb.to_owned(),
        text(&install.config)?,
        text(&install.topology)?,
        name.to_owned(),
    ];
    let Overrides { id, slot, tls_dir } = &install.overrides;
    words.extend(
        id.iter().map(|id| format!("--id={id}")).chain(slot.map(|slot| format!("--slot={slot}"))),
    );
    let binary = Some(&install.binary).filter(|_| install.binary_moved);
    for (flag, path) in [
        ("tls-dir", tls_dir.as_ref()),
        ("binary", binary),
        ("live-file", install.live_file.as_ref()),
    ] {
        words.extend(path.map(text).transpose()?.map(|path| format!("--{flag}={path}")));
    }
    Ok(words)
}

fn tls_credentials(TlsFiles { ca, cert, key }: TlsFiles) -> [(String, PathBuf); 3] {
    [(credential::TLS_CA, ca), (credential::TLS_CERT, cert), (credential::TLS_KEY, key)]
        .map(|(name, path)| (name.to_owned(), path))
}

/// `keys` are the credentials for TLS, which come after the files of settings.
fn credentials(
    deployment: &Deployment,
    keys: Vec<(String, PathBuf)>,
    install: &Install,
    reads: impl Fn(&str) -> bool,
) -> Result<Vec<String>> {
    let mut files = vec![
        (credential::CONFIG.to_owned(), install.config.clone()),
        (credential::TOPOLOGY.to_owned(), install.topology.clone()),
    ];
    let settings = deployment.topology.settings.iter();
    files.extend(
        settings
            .map(|file| (file.credential.clone(), install.topology.with_file_name(&file.written))),
    );
    files.extend(keys);
    let in_files = install.secrets.iter().cloned();
    // Only later versions of systemd look in this directory by themselves.
    let in_topology = deployment.topology.secrets().filter_map(|secret| match secret {
        TopologySecret::Credential(name) => Some(name.clone()),
        _ => None,
    });
    let stored =
        BTreeSet::from_iter(deployment.config.secret_credentials().into_iter().chain(in_topology))
            .into_iter()
            .map(|name| (name.clone(), Path::new("/etc/credstore").join(name)));
    files.extend(in_files.chain(stored).filter(|(name, _)| reads(name)));
    files.iter().map(|(name, path)| raw(&format!("{name}:{}", utf8(path)?))).collect()
}

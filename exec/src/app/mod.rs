//! The app's binary: whether it is one, and what it says about itself.

mod binary;
mod environment;
mod inspect;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::Result;
use weavelet_wire::https::{Certificate, expiry_warning};
use weavelet_wire::tls::Tls;
use weaver_topology::launch::{self, Launch, NodeLaunch, Overrides};
use weaver_topology::{
    Config, Deployment, Manifest, Problem, Report, Scope, Topology, credential, printable,
};

use crate::error::checked;

pub(crate) use binary::{Flaw, Platform};

/// What systemd, a rollout or a manifest sets for the node itself. The app's `env` cannot replace these.
const DEPLOYERS_VARIABLES: &[&str] = &[
    "CREDENTIALS_DIRECTORY",
    "JOURNAL_STREAM",
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NOTIFY_SOCKET",
    "STATE_DIRECTORY",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
    weavelet_wire::rollout::handoff::VARIABLE,
];

/// An app whose binary may be run.
pub(crate) struct App {
    pub(crate) config: Config,
    pub(crate) binary: PathBuf,
}

impl App {
    /// Reads `weaver.toml`. `binary` replaces the path in it.
    pub(crate) fn read(path: &Path, binary: Option<&Path>, report: &mut Report) -> Option<Self> {
        let config = Config::read(path, report)?;
        let written = config.binary.as_ref()?;
        let binary = binary.map_or_else(|| written.value.clone(), |path| Path::new(".").join(path));
        if let Err(flaw) = binary::verify(&binary) {
            let (cause, remedy) = flaw.explain(&binary);
            report.add(written.place.error(cause, remedy));
            return None;
        }
        Some(Self { config, binary })
    }

    /// Whether `binary` is a program, but one that this machine cannot run.
    pub(crate) fn cannot_run_here(binary: &Path) -> bool {
        matches!(
            binary::verify(binary),
            Err(Flaw::Foreign(_) | Flaw::NoLoader(_) | Flaw::NotExecutable)
        )
    }

    /// The command that starts the binary: as a node with these variables, or to describe itself. `None`
    /// after an error.
    pub(crate) fn command(
        &self,
        node: Option<(NodeLaunch, &[(String, String)])>,
        check_secrets: bool,
        report: &mut Report,
    ) -> Option<Command> {
        let ((node, own), mut command) = (node.unzip(), Command::new(&self.binary));
        if let Some(file) = &self.config.env_file {
            // As is usual with `.env` files, the real environment wins.
            let variables = environment::read(file, check_secrets, report)?.into_iter();
            command.envs(variables.filter(|(name, _)| std::env::var_os(name).is_none()));
        }
        let written = self.config.env.iter().chain(own.unwrap_or_default());
        command.args(&self.config.args).envs(written.cloned());
        command.envs(
            DEPLOYERS_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))),
        );
        if node.as_ref().is_some_and(|node| node.supervised) {
            command.env("WEAVER_LOG_FORMAT", "json");
        }
        let (author, config) = (std::process::id(), self.config.path().to_owned());
        let launch = serde_json::to_string(&Launch { author, config, node, check_secrets });
        let launch = launch
            .map_err(|error| report.add(Problem::error(error.to_string(), "use paths in UTF-8")));
        command.env(launch::VARIABLE, launch.ok()?);
        Some(command)
    }

    pub(crate) fn cannot_start(&self, error: &std::io::Error) -> Problem {
        let remedy = "see that this user may run it, on a file system that allows that";
        Problem::error(format!("cannot start {}: {error}", self.binary.display()), remedy)
    }
}

/// What is being checked.
#[derive(Default)]
pub(crate) struct Check<'a> {
    pub(crate) overrides: Overrides,
    pub(crate) binary: Option<&'a Path>,
    /// Whether keys and secrets must be on this machine.
    pub(crate) private_files: bool,
    /// Whether this process is root, and the binary must be run as a user who owns nothing.
    pub(crate) unprivileged: bool,
}

impl Check<'_> {
    /// Applies every rule. The result is of use only if `report` has no errors.
    pub(crate) fn apply(
        &self,
        config: &Path,
        topology: &Path,
        report: &mut Report,
    ) -> Option<Deployment> {
        let app = App::read(config, self.binary, report);
        let app = app.and_then(|app| Some((app.inspect(self, report)?, app.config)));
        let topology = self.overrides.read(topology, report)?;
        let scope = if self.private_files { Scope::Everything } else { Scope::Nodes(Vec::new()) };
        if self.private_files {
            check_certificates(&topology, report);
        }
        let Some((manifest, config)) = app else {
            topology.check_without_app(&scope, report);
            return None;
        };
        Some(Deployment::check(config, topology, manifest, &scope, report))
    }

    pub(crate) fn deployment(&self, config: &Path, topology: &Path) -> Result<Deployment> {
        checked(|report| self.apply(config, topology, report))
    }
}

/// Those that are kept on the hosts are checked only if they are here too.
pub(crate) fn check_certificates(topology: &Topology, report: &mut Report) {
    for (dir, node) in
        topology.tls.iter().flat_map(|dir| topology.nodes.iter().map(move |node| (dir, &node.name)))
    {
        // Files that are missing are reported with the other rules.
        let files = Some(dir.node(node))
            .filter(|files| [&files.ca, &files.cert, &files.key].iter().all(|path| path.is_file()));
        let flaw = files
            .and_then(|files| Tls::load(files, node.as_str()).map_or_else(Some, |tls| tls.flaw()));
        if let Some(flaw) = flaw {
            let message = format!("peers will refuse node `{}`: {flaw}", node.value);
            report.add(dir.place.error(message, "run `weaver certs`").warning());
        }
    }
    let all = topology.nodes.iter().flat_map(|node| &node.listener_tls);
    for (name, files) in all.filter(|(_, files)| {
        files.is_shipped || weaver_topology::open_regular(&files.key.path).is_ok()
    }) {
        let place = &files.cert.path.place;
        let warning = |own: Arc<Certificate>| {
            let expiry = own.expires().and_then(|at| expiry_warning(name, at));
            expiry.or_else(|| own.flaw().map(|flaw| format!("listener `{name}`: {flaw}")))
        };
        match Certificate::load(files).map(warning) {
            Ok(None) => {}
            Ok(Some(warning)) => report
                .add(place.error(warning, "a node picks up the new files by itself").warning()),
            Err(problem) => report.add(problem),
        }
    }
}

/// A secret in a variable that nothing would set for a unit. `needs` tells whether the node with an
/// index needs a credential.
pub(crate) fn unset_secret(
    config: &Config,
    topology: &Topology,
    needs: impl Fn(usize, &str) -> bool,
) -> Option<Problem> {
    let in_file = match &config.env_file {
        // A file that is not here may set any.
        Some(file) => environment::read(file, true, &mut Report::default())?,
        None => Vec::new(),
    };
    let is_set = |name: &String| {
        let has_it = |variables: &[(String, String)]| variables.iter().any(|own| own.0 == *name);
        has_it(&in_file)
            || has_it(&config.env)
            || topology.nodes.iter().enumerate().all(|(index, node)| {
                has_it(&node.env) || !needs(index, &credential::for_variable(name))
            })
    };
    let name = config.secret_variables().into_iter().find(|name| !is_set(name))?;
    Some(Problem::error(
        format!(
            "a secret is read from the variable {}, which systemd would not set",
            printable(&name)
        ),
        "put the variable in the file that `env_file` names, or write the secret as `{ file = … }`",
    ))
}

/// The app of `config`, and its components.
pub(crate) fn manifest(config: &Path) -> Result<(Config, Manifest)> {
    checked(|report| {
        let app = App::read(config, None, report)?;
        app.inspect(&Check::default(), report).map(|manifest| (app.config, manifest))
    })
}

/// A topology for a command that only needs its addresses, and so is spared its warnings.
pub(crate) fn topology(path: &Path) -> Result<Topology> {
    let mut report = Report::default();
    Topology::read(path, &mut report).filter(|_| !report.has_errors()).ok_or_else(|| report.into())
}

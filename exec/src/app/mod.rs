//! The app's binary: whether it is one, and what it says about itself.

mod binary;
mod certificates;
mod commands;
pub(crate) mod derive;
mod dotenv;
mod emulator;
mod environment;
mod inspect;
pub(crate) mod pki;
pub(crate) mod release;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use weaver_topology::launch::{self, Launch, Layers, NodeLaunch, Overrides};
use weaver_topology::settings::Shown;
use weaver_topology::{
    Config, Deployment, Heartbeat, Manifest, PrivateFile, Problem, Report, Scope, SecretCommand,
    Topology,
};

use crate::base::error::checked;

pub(crate) use binary::{Flaw, Platform, least_glibc};
pub(crate) use certificates::check_certificates;
pub(crate) use commands::{refuse_commands, run_commands};
use emulator::Emulator;
use environment::EnvFile;
pub(crate) use environment::{Shell, unset_reference, unset_secret, variables_in};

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
    weavelet_wire::operator::rollout::handoff::VARIABLE,
];

/// An app whose binary may be run.
pub(crate) struct App {
    pub(crate) config: Config,
    pub(crate) binary: PathBuf,
    emulator: Option<Emulator>,
    layers: Layers,
}

impl App {
    /// Reads `weaver.toml`, with `layers` over it. `binary` replaces the path in it.
    pub(crate) fn read(
        path: &Path,
        binary: Option<&Path>,
        layers: Layers,
        report: &mut Report,
    ) -> Option<Self> {
        Self::read_with(path, binary, layers, false, report)
    }

    /// The same, for a binary that need only describe itself if it `may_be_emulated`.
    fn read_with(
        path: &Path,
        binary: Option<&Path>,
        layers: Layers,
        may_be_emulated: bool,
        report: &mut Report,
    ) -> Option<Self> {
        let config = layers.read(path, report)?;
        let written = config.binary.as_ref()?;
        let binary = binary.map_or_else(|| written.value.clone(), |path| Path::new(".").join(path));
        let verified = if may_be_emulated {
            Emulator::find(&binary)
        } else {
            binary::verify(&binary).map(|()| None)
        };
        let emulator = verified.map_err(|flaw| {
            let (cause, remedy) = flaw.explain(&binary);
            report.add(written.place.error(cause, remedy));
        });
        Some(Self { emulator: emulator.ok()?, config, binary, layers })
    }

    /// Whether `binary` is a program, but one that this machine cannot run.
    pub(crate) fn cannot_run_here(binary: &Path) -> bool {
        matches!(
            Emulator::find(binary),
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
        let (node, own) = node.unzip();
        let mut command = match &self.emulator {
            Some(emulator) => emulator.command(&self.binary),
            None => Command::new(&self.binary),
        };
        let in_file = EnvFile::read(&self.config, check_secrets)
            .and_then(|file| file.map_or(Ok(Vec::new()), |file| file.variables(own)));
        let in_file = in_file.map_err(|problem| report.add(problem)).ok()?.into_iter();
        // As is usual with `.env` files, the real environment wins.
        command.envs(in_file.filter(|(name, _)| std::env::var_os(name).is_none()));
        let written = self.config.env.iter().chain(own.unwrap_or_default());
        command.args(&self.config.args).envs(written.cloned());
        command.envs(
            DEPLOYERS_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))),
        );
        command.envs(SecretCommand::handed_on());
        if node.as_ref().is_some_and(|node| node.supervised) {
            command.env("WEAVER_LOG_FORMAT", "json");
        }
        let author = std::process::id();
        let config = self.config.path().to_owned();
        let launch = serde_json::to_string(&Launch {
            author,
            config,
            node,
            check_secrets,
            layers: self.layers.clone(),
        });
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
    /// From `--set`.
    pub(crate) flags: Vec<(String, String)>,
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
        let topology = self.overrides.read(topology, report);
        let files = topology.iter().flat_map(|topology| topology.settings.clone()).collect();
        let layers = Layers { files, flags: self.flags.clone(), are_shown: false };
        // A host must be able to run it.
        let app = App::read_with(config, self.binary, layers, !self.unprivileged, report);
        let app = app.and_then(|app| Some((app.inspect(self, report)?.0, app.config)));
        let topology = topology?;
        let scope = if self.private_files { Scope::Everything } else { Scope::Nodes(Vec::new()) };
        if self.private_files {
            check_certificates(&topology, report);
        }
        let Some((manifest, config)) = app else {
            topology.check_without_app(&scope, report);
            return None;
        };
        if self.private_files
            && let Some(problem) = unset_reference(&config, &topology, Shell::Inherited)
        {
            report.add(problem);
        }
        let deployment = Deployment::check(config, topology, manifest, &scope, report);
        if self.private_files {
            run_commands(&deployment.config, &deployment.topology, report);
            check_heartbeat(&deployment.topology, report);
        }
        Some(deployment)
    }

    pub(crate) fn deployment(&self, config: &Path, topology: &Path) -> Result<Deployment> {
        checked(|report| self.apply(config, topology, report))
    }
}

/// A URL in a variable or a credential exists only where the node runs.
fn check_heartbeat(topology: &Topology, report: &mut Report) {
    let is_here = |url: &&Heartbeat| url.0.private_file().is_some_and(PrivateFile::is_at_hand);
    if let Some(Err(problem)) = topology.heartbeat.as_ref().filter(is_here).map(Heartbeat::url) {
        report.add(problem);
    }
}

/// The app of `config`, and its components.
pub(crate) fn manifest(config: &Path) -> Result<(Config, Manifest)> {
    describe(config, Layers::default()).map(|(config, manifest, _)| (config, manifest))
}

/// The same, with the settings if `layers` asks for them.
pub(crate) fn describe(config: &Path, layers: Layers) -> Result<(Config, Manifest, Vec<Shown>)> {
    checked(|report| {
        let app = App::read_with(config, None, layers, true, report)?;
        app.inspect(&Check::default(), report)
            .map(|(manifest, shown)| (app.config, manifest, shown))
    })
}

/// Whether a secret is written out in one of the files, though a later one replaces it.
pub(crate) fn has_replaced_secret(Deployment { config, topology, .. }: &Deployment) -> bool {
    (0..topology.settings.len()).any(|count| {
        let layers = Layers { files: topology.settings[..count].to_vec(), ..Layers::default() };
        // Without its later files, the config may well have mistakes.
        let mut unheeded = Report::default();
        let app = App::read_with(config.path(), None, layers, true, &mut unheeded);
        app.and_then(|app| app.inspect(&Check::default(), &mut unheeded))
            .is_some_and(|described| described.0.has_literal_secrets)
    })
}

/// `weaver.toml` for a command that only needs the app's name, and must work even if its settings are broken.
pub(crate) fn config(path: &Path) -> Result<Config> {
    let mut report = Report::default();
    Config::read(path, &mut report)
        .filter(|config| config.binary.is_some())
        .ok_or_else(|| report.into())
}

/// A topology for a command that only needs its addresses, and so is spared its warnings.
pub(crate) fn topology(path: &Path) -> Result<Topology> {
    let mut report = Report::default();
    Topology::read(path, &mut report).filter(|_| !report.has_errors()).ok_or_else(|| report.into())
}

//! `weaver.toml`: the app.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::address::BindAddress;
use crate::command::SecretCommand;
use crate::credential;
use crate::own_tables;
use crate::private_file::PrivateFile;
use crate::reader::{self, Entry, Table, shipped_path};
use crate::report::{Report, suggest};
use crate::settings::{self, KeyPath, Redacted, Reference, Settings, SettingsFile, Written};
use crate::source::{Kind, Located, Source};

/// The contents of `weaver.toml`. It has no `Debug`, since it may hold secrets.
#[derive(Clone)]
pub struct Config {
    pub(crate) source: Arc<Source>,
    /// The app's binary, as an absolute path. `None` only after an error, or with no file at all.
    pub binary: Option<Located<PathBuf>>,
    names_binary: bool,
    /// The app's name.
    pub name: String,
    /// The binary's arguments.
    pub args: Vec<String>,
    /// Variables to set for the binary.
    pub env: Vec<(String, String)>,
    /// A file of further variables.
    pub env_file: Option<PrivateFile>,
    /// Files and directories that a release must hold, relative to [`dir`](Self::dir).
    pub files: Vec<Located<PathBuf>>,
    /// Groups of components that must share their nodes.
    pub colocate: Vec<Vec<Located<String>>>,
    /// For a component with several implementations, the one to use.
    pub implementations: Vec<(Located<String>, Located<String>)>,
    /// How long a new release is watched before the old one goes.
    pub rollout: Duration,
    /// `[single]`.
    pub single: DeployerSection,
    /// `[multi]`.
    pub multi: DeployerSection,
    /// `[ssh]`.
    pub ssh: DeployerSection,
    /// Every other table: the app's own settings.
    sections: Vec<Written>,
    /// The credentials of those references in them that the app takes for secrets, once it has said.
    pub(crate) secrets: Option<Vec<String>>,
    /// The files that have been laid over the settings.
    layers: Vec<Arc<Source>>,
    /// What `--set` lays over all else: keys and values.
    pub flags: Vec<(String, String)>,
    /// Whether [`Settings::shown`] is wanted.
    pub shows_settings: bool,
}

/// What `[single]`, `[multi]` or `[ssh]` says.
#[derive(Clone, Debug, Default)]
pub struct DeployerSection {
    /// Addresses by listener name.
    pub listeners: Vec<(Located<String>, Located<BindAddress>)>,
    /// `[multi]`: how many processes run each component.
    pub replicas: Option<u32>,
    /// `[multi]` and `[ssh]`: whether nodes use mutual TLS.
    pub mtls: Option<bool>,
    /// `[ssh]`: the file that lists the hosts.
    pub locations: Option<Located<PathBuf>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Deployer {
    Single,
    Multi,
    Ssh,
}

impl Config {
    /// Reads the file. The result is of use for further checks even if `report` gained errors.
    pub fn read(path: &Path, report: &mut Report) -> Option<Self> {
        let source =
            Source::read(path, Kind::Config).map_err(|problem| report.add(problem)).ok()?;
        let mut own = Report::default();
        let config = Self::from_source(&source, &mut own);
        let unnamed =
            |help| source.place(0..0).error("the file does not name the app's binary", help);
        match &config {
            // Advice on its other lines would only spoil a good topology.
            Some(config) if !config.names_binary && source.text.contains("[nodes") => {
                own = unnamed("this looks like a topology; weaver.toml comes first").into();
            }
            Some(config) if !config.names_binary => {
                own.add(unnamed("add `[serviceweaver]`, and below it `binary = \"./app\"`"))
            }
            _ => {}
        }
        report.absorb(own);
        config
    }

    /// Reads text that is in no file, for an app that is already running: `binary` may be left out.
    pub fn parse(label: &str, text: &str, report: &mut Report) -> Option<Self> {
        Self::from_source(&Source::new(Path::new(label), text.to_owned(), Kind::Config), report)
    }

    /// The same for several texts, each of which is laid over those before it.
    pub fn parse_layers(label: &str, texts: &[String], report: &mut Report) -> Option<Self> {
        let mut config = Self::parse(label, "", report)?;
        for text in texts {
            config.read_over(&Source::new(Path::new(label), text.clone(), Kind::Config), report)?;
        }
        Some(config)
    }

    /// The file's path, as it was given.
    pub fn path(&self) -> &Path {
        &self.source.path
    }

    /// The absolute directory that paths in the file are relative to.
    pub fn dir(&self) -> &Path {
        &self.source.dir
    }

    /// Lays a topology's files of settings over this one's.
    pub fn lay(&mut self, files: &[SettingsFile], report: &mut Report) {
        for file in files {
            let Some((source, tables)) = file.read(report) else { continue };
            self.sections = settings::lay(&self.sections, &tables, report);
            self.layers.push(source);
        }
    }

    /// The whole of each file that has been laid over it.
    pub fn layers(&self) -> impl Iterator<Item = &str> {
        self.layers.iter().map(|source| source.text.as_str())
    }

    /// For `weaver.toml` and each of those files: its path, and what is left of it without the secrets
    /// at `withheld`. A file that loses nothing is left out.
    pub fn without(&self, withheld: &[KeyPath]) -> impl Iterator<Item = (&Path, Redacted)> {
        std::iter::once(&self.source).chain(&self.layers).filter_map(move |source| {
            Some((&*source.path, Redacted::new(source, &self.sections, withheld)?))
        })
    }

    /// The text that the files have at `path`, if they have one.
    pub fn text_at(&self, path: &[String]) -> Option<String> {
        let (section, rest) = path.split_first()?;
        let table = self.sections.iter().find(|table| table.key() == section)?;
        table.text_at(rest)
    }

    /// Gives each table and variable to one of `owners`, which are full names, or reports it.
    pub fn settings(
        &self,
        environment: impl IntoIterator<Item = (String, String)>,
        owners: &[&str],
        report: &mut Report,
    ) -> Settings {
        Settings::assign(
            &self.sections,
            self.dir(),
            environment.into_iter().collect(),
            &self.flags,
            self.shows_settings,
            owners,
            report,
        )
    }

    /// All secrets given as `{ file = … }` or `{ command = … }`, and `env_file`.
    pub fn private_files(&self) -> impl Iterator<Item = PrivateFile> {
        let secrets = self.references().filter_map(|reference| {
            let at = |path| {
                PrivateFile::new(self.source.place(0..0).holding(path), &reference.credential())
            };
            let dir = self.dir().to_owned();
            match &reference {
                Reference::File(written) => Some(at(dir.join(written))),
                Reference::Command(words) => {
                    let command = SecretCommand { words: words.clone(), dir: dir.clone() };
                    Some(PrivateFile { command: Some(command), ..at(dir) })
                }
                Reference::Variable(_) | Reference::Credential(_) => None,
            }
        });
        secrets.chain(self.env_file.clone())
    }

    /// Those of them that are sure to be what they seem. Only the app can say that of a command.
    pub fn confirmed_private_files(&self) -> impl Iterator<Item = PrivateFile> {
        self.private_files().filter(|file| {
            file.command.is_none()
                || self.secrets.is_some()
                || file.credential == credential::ENV_FILE
        })
    }

    /// The names of all secrets given as `{ credential = … }`.
    pub fn secret_credentials(&self) -> Vec<String> {
        let name =
            |reference| if let Reference::Credential(name) = reference { Some(name) } else { None };
        self.references().filter_map(name).collect()
    }

    /// The names of all secrets given as `{ env = … }`.
    pub fn secret_variables(&self) -> Vec<String> {
        let name =
            |reference| if let Reference::Variable(name) = reference { Some(name) } else { None };
        self.references().filter_map(name).collect()
    }

    /// The whole file, with any secret that is written in it.
    pub fn text(&self) -> &str {
        &self.source.text
    }

    fn references(&self) -> impl Iterator<Item = Reference> {
        let all = BTreeSet::from_iter(self.sections.iter().flat_map(Written::references));
        all.into_iter().filter(|reference| {
            self.secrets.as_ref().is_none_or(|secrets| secrets.contains(&reference.credential()))
        })
    }

    fn from_source(source: &Arc<Source>, report: &mut Report) -> Option<Self> {
        let mut config = Self {
            source: Arc::clone(source),
            binary: None,
            names_binary: false,
            name: running_binary_name(),
            args: Vec::new(),
            env: Vec::new(),
            env_file: None,
            files: Vec::new(),
            colocate: Vec::new(),
            implementations: Vec::new(),
            rollout: Duration::from_secs(5),
            single: DeployerSection::default(),
            multi: DeployerSection::default(),
            ssh: DeployerSection::default(),
            sections: Vec::new(),
            secrets: None,
            layers: Vec::new(),
            flags: Vec::new(),
            shows_settings: false,
        };
        config.read_over(source, report).map(|()| config)
    }

    /// Lays the settings and the choices of implementations in `source` over those that are here.
    fn read_over(&mut self, source: &Arc<Source>, report: &mut Report) -> Option<()> {
        let mut root = reader::parse(source, report)?.table(report)?;
        for (name, deployer, section) in [
            ("single", Deployer::Single, &mut self.single),
            ("multi", Deployer::Multi, &mut self.multi),
            ("ssh", Deployer::Ssh, &mut self.ssh),
        ] {
            if let Some(table) = root.take(name).and_then(|entry| entry.table(report)) {
                *section = DeployerSection::read(table, deployer, report);
            }
        }
        if let Some(app) = root.take("serviceweaver").and_then(|entry| entry.table(report)) {
            self.read_app(app, report);
        }
        for entry in own_tables::IGNORED.into_iter().filter_map(|name| root.take(name)) {
            let message = format!("`[{}]` is ignored", entry.key.value);
            let help = "for Kubernetes, write a topology and run `weaver render kube`";
            report.add(entry.key.place.error(message, help).warning());
        }
        let mut sections = Vec::new();
        for entry in root.entries {
            if entry.value.is_table() {
                sections.push(Written::read(entry, report));
            } else if !report.is_full() {
                let message = format!("`{}` stands outside any table", entry.key.value);
                let help = "move it below `[serviceweaver]`, or below its component's table";
                report.add(entry.key.place.error(message, help));
            }
        }
        self.sections = settings::lay(&self.sections, &sections, report);
        Some(())
    }

    fn read_app(&mut self, mut app: Table<'_>, report: &mut Report) {
        let binary = app.take("binary");
        self.names_binary = binary.is_some();
        self.binary = binary.and_then(|entry| entry.path(report));
        if let Some(file_name) = self.binary.as_ref().and_then(|path| path.file_name()) {
            self.name = file_name.to_string_lossy().into_owned();
        }
        if let Some(name) = app.take("name").and_then(|entry| entry.text(report)) {
            let illegal = |c: char| c.is_control() || c == '/';
            if name.is_empty() || name.len() > 64 || name.starts_with('.') || name.contains(illegal)
            {
                let help =
                    "it becomes a directory's name: use 1 to 64 bytes, no `/` and no leading `.`";
                report.add(name.place.error("this cannot be the app's name", help));
            }
            self.name = name.value;
        }
        self.args = app.take_list("args").iter().filter_map(|e| c_string(e, report)).collect();
        self.env = app.take_list("env").iter().filter_map(|e| variable(e, report)).collect();
        self.env_file = app.take("env_file").and_then(|entry| env_file(entry, report));
        self.files = app
            .take_list("files")
            .iter()
            .filter_map(|e| e.parsed_with(shipped_path, report))
            .collect();
        for group in app.take_list("colocate") {
            if !group.value.is_array() {
                let help = "write groups within the list: `colocate = [[\"Cart\", \"Catalog\"]]`";
                report.add(group.place.error("`colocate` is a list of lists", help));
                break;
            }
            self.colocate.push(group.list().iter().filter_map(|e| e.text(report)).collect());
        }
        for entry in app.take_map("implementations", report) {
            self.implementations.retain(|(component, _)| component.value != entry.key.value);
            self.implementations.extend(entry.text(report).map(|choice| (entry.key, choice)));
        }
        if let Some(rollout) = app.take("rollout").and_then(|entry| entry.duration(report)) {
            self.rollout = rollout;
        }
        app.finish(report);
    }
}

fn env_file(entry: Entry<'_>, report: &mut Report) -> Option<PrivateFile> {
    if !entry.value.is_table() {
        return Some(PrivateFile::new(entry.path(report)?, credential::ENV_FILE));
    }
    let mut table = entry.table(report)?;
    let command = table.require("command", "[\"sops\", \"-d\", \"production.env\"]", report);
    table.finish(report);
    PrivateFile::of_command(command?, credential::ENV_FILE, report)
}

fn running_binary_name() -> String {
    let path = std::env::current_exe().unwrap_or_default();
    path.file_name().map_or_else(|| "app".to_owned(), |name| name.to_string_lossy().into_owned())
}

/// A string that can be handed to `execve`.
fn c_string(entry: &Entry<'_>, report: &mut Report) -> Option<String> {
    let text = entry.verbatim(report)?;
    if text.contains('\0') {
        report.add(text.place.error("a program cannot be given a NUL character", "remove it"));
        return None;
    }
    Some(text.value)
}

pub(crate) fn variable(entry: &Entry<'_>, report: &mut Report) -> Option<(String, String)> {
    let text = if entry.value.is_table() { String::new() } else { c_string(entry, report)? };
    let pair = text.split_once('=').filter(|(name, _)| !name.trim().is_empty());
    if pair.is_none() {
        let help = "write `env = [\"RUST_LOG=info\"]`";
        report.add(entry.place.error("`env` is a list of NAME=VALUE", help));
    }
    pair.map(|(name, value)| (name.trim().to_owned(), value.to_owned()))
}

impl DeployerSection {
    fn read(mut table: Table<'_>, deployer: Deployer, report: &mut Report) -> Self {
        let mut section =
            Self { listeners: listeners(&mut table, |_, _, _| {}, report), ..Self::default() };
        if deployer != Deployer::Single {
            section.mtls = table.take("mtls").and_then(|entry| entry.flag(report));
        }
        if deployer == Deployer::Multi {
            section.replicas = table.take("replicas").and_then(|e| e.count(64, report)).map(|n| *n);
        }
        if deployer == Deployer::Ssh {
            section.locations = table.take("locations").and_then(|entry| entry.path(report));
        }
        table.finish(report);
        section
    }

    /// The address given for a listener.
    pub fn listener(&self, name: &str) -> Option<&BindAddress> {
        self.listeners.iter().find(|(n, _)| n.value == name).map(|(_, address)| &address.value)
    }

    /// Reports the listeners named here that the app does not have.
    pub(crate) fn check(&self, known: &[&str], report: &mut Report) {
        for (name, _) in self.listeners.iter().filter(|(name, _)| !known.contains(&name.as_str())) {
            let message = format!("the app has no listener `{}`", name.value);
            report.add(name.place.error(message, suggest(name, known)));
        }
    }
}

/// Reads `listeners.NAME = "ADDRESS"`, or Service Weaver's `{ address = "ADDRESS" }`.
///
/// A listener with a bad address is kept, so that it is not also reported as missing.
pub(crate) fn listeners(
    table: &mut Table<'_>,
    mut read_more: impl FnMut(&str, &mut Table<'_>, &mut Report),
    report: &mut Report,
) -> Vec<(Located<String>, Located<BindAddress>)> {
    let mut found = Vec::new();
    for entry in table.take_map("listeners", report) {
        let name = entry.key.clone();
        let address = if entry.value.is_table() {
            entry.table(report).and_then(|mut options| {
                let address = options.require("address", "\":8000\"", report);
                read_more(&name, &mut options, report);
                options.finish(report);
                address
            })
        } else {
            Some(entry)
        };
        let address = address.and_then(|entry| entry.parsed(report));
        let address = address.unwrap_or_else(|| name.place.holding(BindAddress::any_local()));
        found.push((name, address));
    }
    found
}

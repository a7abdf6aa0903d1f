//! An app's own settings: tables of `weaver.toml`, under further files, variables and `--set`.

mod de;
mod extract;
mod file;
mod json;
mod layers;
mod secret;
mod shown;
mod withheld;
mod written;
mod yaml;

use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use serde::de::DeserializeOwned;

use crate::manifest::{Manifest, short_name};
use crate::own_tables;
use crate::report::{Problem, Report, suggest};
use layers::Variable;

pub use file::SettingsFile;
pub(crate) use layers::lay;
pub(crate) use secret::{Reference, without_line_end};
pub use secret::{Secret, Secrets, has_met_literal_secret, met_references};
pub use shown::Shown;
pub use withheld::{Format, KeyPath, Redacted};
pub(crate) use written::Written;

/// The settings of every owner: each component, and each app-wide table.
pub struct Settings {
    dir: PathBuf,
    sections: Vec<Section>,
    /// All that has been read, if that is wanted.
    shown: Option<Mutex<Vec<Shown>>>,
}

/// One owner's table and variables.
#[derive(Clone, Default)]
struct Section {
    /// The owner's shortest name.
    label: String,
    written: Option<Written>,
    /// The keys that lead to `written` in a file.
    path: KeyPath,
    /// Where its secrets that are written out have been found, once it has been read.
    literals: OnceLock<Vec<KeyPath>>,
    variables: Vec<Variable>,
}

impl Settings {
    /// Paths in `tables` are relative to `dir`.
    pub(crate) fn assign(
        tables: &[Written],
        dir: &Path,
        environment: Vec<(String, String)>,
        flags: &[(String, String)],
        is_shown: bool,
        owners: &[&str],
        report: &mut Report,
    ) -> Self {
        let section = |&name: &&str| {
            let short = short_name(name);
            let label = if Manifest::find_among(owners, short).is_ok() { short } else { name };
            Section { label: label.to_owned(), ..Section::default() }
        };
        let mut sections: Vec<Section> = owners.iter().map(section).collect();

        for (name, path, table) in tables.iter().flat_map(|t| t.split_instances(owners)) {
            match Manifest::find_among(owners, &name) {
                Ok(owner) => {
                    let place = table.key.place.clone();
                    sections[owner].path = path;
                    if let Some(first) = sections[owner].written.replace(table) {
                        let earlier = first.key.place;
                        report.add(if earlier.source.path == place.source.path {
                            let message = format!(
                                "`{}` already has a table, on line {}",
                                owners[owner],
                                earlier.line()
                            );
                            place.error(message, "merge the two")
                        } else {
                            let message = format!(
                                "`{}` is called `{}` in {earlier:?}",
                                owners[owner], first.key.value
                            );
                            place.error(message, "spell it alike in both files")
                        });
                    }
                }
                Err(invalid) if Manifest::matches(owners, &name).len() > 1 => {
                    report
                        .add(table.key.place.error(invalid.cause, invalid.remedy + ", in quotes"));
                }
                Err(_) => {
                    let own = own_tables::READ;
                    let known = sections.iter().map(|section| section.label.as_str()).chain(own);
                    let message = format!("unknown section `[{name}]`");
                    report.add(table.key.place.error(message, suggest(&name, known)));
                }
            }
        }

        for mut variable in layers::variables(environment, flags) {
            // `STORE__PRIMARY__URL` is the instance's `url`, not `primary.url` of `Store`.
            let claims = sections.iter().enumerate();
            match claims.filter_map(|(i, s)| Some((variable.names(&s.label)?, i))).max() {
                Some((words, owner)) => {
                    variable.path.drain(..words);
                    sections[owner].variables.push(variable);
                }
                None if variable.is_flag() => {
                    let known =
                        suggest(&variable.path[0], sections.iter().map(|section| &section.label));
                    let help =
                        format!("the form is --set Section.key=VALUE; for the section, {known}");
                    report
                        .add(Problem::error(format!("`{}` names no setting", variable.name), help));
                }
                None => {
                    let known = sections.iter().map(|s| layers::in_variable(&s.label));
                    let help = format!(
                        "the form is WEAVER_CONFIG__SECTION__KEY; for the section, {}",
                        suggest(&variable.path[0], known)
                    );
                    let message = format!("the variable {} names no setting", variable.name);
                    report.add(Problem::error(message, help));
                }
            }
        }
        Self { dir: dir.to_owned(), sections, shown: is_shown.then(Mutex::default) }
    }

    /// The settings that have been read so far, if the config was told to show them.
    pub fn shown(&self) -> Vec<Shown> {
        self.shown.as_ref().and_then(|all| Some(all.lock().ok()?.clone())).unwrap_or_default()
    }

    /// Reads the settings of the owner with index `owner` as a `T`, and holds them to `validate`.
    pub fn extract<T: DeserializeOwned>(
        &self,
        owner: usize,
        secrets: Secrets,
        validate: impl FnOnce(&T) -> Result<(), String>,
        report: &mut Report,
    ) -> Option<T> {
        let section = &self.sections[owner];
        let mut shown = self.shown.as_ref().and_then(|all| all.lock().ok());
        let (value, stood_in) = secret::with_context(&self.dir, secrets, || {
            extract::extract(section, shown.as_deref_mut(), report)
        });
        if let Err(cause) = validate(value.as_ref()?) {
            let message = format!("the settings of `{}` are not valid: {cause}", section.label);
            report.add(if stood_in {
                let help =
                    "if this is about a secret, ignore it: those are read where they are used";
                section.error(message, help.to_owned()).warning()
            } else {
                section.error(message, format!("change them in `[{}]`", section.label))
            });
        }
        value
    }

    /// Takes the setting `key` out of the owner's, and reads it with `parse`, whose error is a cause and
    /// a remedy. `None` if it is not set, or after an error.
    pub fn take<T>(
        &mut self,
        owner: usize,
        key: &str,
        parse: impl Fn(&str) -> Result<T, (String, String)>,
        report: &mut Report,
    ) -> Option<T> {
        let Section { label, written, variables, .. } = &mut self.sections[owner];
        let in_file = written.as_mut().and_then(|table| table.remove(key));
        let is_it = |variable: &mut Variable| matches!(&variable.path[..], [word] if layers::spells(word, key));
        let variable = variables.extract_if(.., is_it).last();
        let name = format!("{label}.{key}");
        let (text, origin) = match (&variable, &in_file) {
            (Some(variable), _) => (variable.text.clone(), variable.name.clone()),
            (None, Some(entry)) => {
                (entry.value().into_string().unwrap_or_default(), format!("{:?}", entry.place))
            }
            (None, None) => return None,
        };
        let parsed = parse(&text).map_err(|(cause, remedy)| {
            let message = format!("`{name}` is not valid: {cause}");
            report.add(match in_file.filter(|_| variable.is_none()) {
                Some(entry) => entry.place.error_showing(message, remedy),
                None => Problem::error(format!("{message} (from {origin})"), remedy),
            });
        });
        if let Some(Ok(shown)) = self.shown.as_mut().map(Mutex::get_mut) {
            let is_hidden = variable.is_some_and(|variable| shown::is_hidden(&variable.name));
            let value = if is_hidden { shown::HIDDEN.to_owned() } else { format!("{text:?}") };
            shown.push(Shown { name, value: Some(value), origin: Some(origin) });
        }
        parsed.ok()
    }

    /// The credentials that stand for the owner's secrets under systemd.
    pub fn credentials(&self, owner: usize) -> Vec<String> {
        let references = self.sections[owner].written.iter().flat_map(Written::references);
        let literals = self.sections[owner].literals.get().into_iter().flatten();
        references
            .map(|reference| reference.credential())
            .chain(literals.map(|path| crate::credential::for_literal(path)))
            .collect()
    }

    /// Where the files have secrets written out, among the settings that have been read so far.
    pub fn literal_secrets(&self) -> Vec<KeyPath> {
        self.sections
            .iter()
            .filter_map(|section| section.literals.get())
            .flatten()
            .cloned()
            .collect()
    }

    /// Reports any settings given to an owner that takes none.
    pub fn expect_none(&self, owner: usize, report: &mut Report) {
        let section = &self.sections[owner];
        let message = format!("`{}` takes no settings", section.label);
        if let Some(table) = section.written.as_ref().filter(|table| !table.is_empty()) {
            let help = "remove the table, or give the component's `start` a `Config<T>` parameter; a `Schedule` takes only the setting of its own name";
            report.add(table.key.place.error(&message, help));
        }
        for variable in &section.variables {
            report.add(Problem::error(
                &message,
                format!(
                    "{} {}",
                    if variable.is_flag() { "leave out" } else { "unset" },
                    variable.name
                ),
            ));
        }
    }
}

impl Section {
    fn error(&self, message: String, help: String) -> Problem {
        match &self.written {
            Some(table) => table.key.place.error(message, help),
            None => Problem::error(message, help),
        }
    }
}

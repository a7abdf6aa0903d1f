//! Has figment lay files over files, and variables and `--set` over those.

use std::collections::HashMap;

use figment::value::{Dict, Empty, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::Section;
use super::secret::is_reference;
use super::written::{Content, Written};
use crate::report::Report;

const PREFIX: &str = "WEAVER_CONFIG__";

pub(super) const FLAG: &str = "--set ";

/// One setting from the environment, or from the command line.
#[derive(Clone)]
pub(super) struct Variable {
    pub(super) name: String,
    pub(super) path: Vec<String>,
    pub(super) text: String,
}

pub(super) fn variables(
    environment: Vec<(String, String)>,
    flags: &[(String, String)],
) -> Vec<Variable> {
    let variable = |(name, text): (String, String)| {
        let path = name.strip_prefix(PREFIX)?.splitn(32, "__").map(str::to_owned).collect();
        Some(Variable { name, path, text })
    };
    let mut variables: Vec<Variable> = environment.into_iter().filter_map(variable).collect();
    variables.sort_by(|a, b| a.name.cmp(&b.name));
    variables.extend(flags.iter().map(|(key, text)| {
        let path = key.replace("::", ".").splitn(32, '.').map(str::to_owned).collect();
        Variable { name: format!("{FLAG}{key}"), path, text: text.clone() }
    }));
    variables
}

/// How an owner's name is spelt in a variable.
pub(super) fn in_variable(label: &str) -> String {
    label.replace("::", "__").replace('.', "__").replace('-', "_").to_uppercase()
}

/// Whether a word of a variable's name, where case and dashes are lost, stands for `key`.
pub(super) fn spells(word: &str, key: &str) -> bool {
    let letters = |text: &str| text.replace(['_', '-'], "").to_lowercase();
    letters(word) == letters(key)
}

impl Variable {
    pub(super) fn is_flag(&self) -> bool {
        self.name.starts_with(FLAG)
    }

    /// How many words of the path name the owner `label`, if they do and a key follows.
    pub(super) fn names(&self, label: &str) -> Option<usize> {
        let label = in_variable(label);
        let words: Vec<&str> = label.split("__").collect();
        let matches = words.iter().zip(&self.path).all(|(word, typed)| spells(typed, word));
        (matches && self.path.len() > words.len()).then_some(words.len())
    }

    /// The variable as nested tables, with keys spelt as the layers below have them.
    fn nest(&self, path: &[String], file: Option<&Value>) -> Value {
        let Some((word, rest)) = path.split_first() else { return self.text.clone().into() };
        let twin =
            file.and_then(Value::as_dict).into_iter().flatten().find(|(k, _)| spells(word, k));
        let own = || if self.is_flag() { word.clone() } else { word.to_lowercase() };
        let key = twin.map_or_else(own, |(key, _)| key.clone());
        Dict::from([(key, self.nest(rest, twin.map(|(_, value)| value)))]).into()
    }
}

/// One source of values. figment's own `Env` would guess at types, and turn `"0042"` into 42.
struct Layer<'a> {
    /// A variable's name. The files have none.
    variable: Option<&'a str>,
    table: Value,
}

impl Provider for Layer<'_> {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.variable.unwrap_or_default().to_owned())
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Ok(Profile::Default.collect(self.table.clone().into_dict().unwrap_or_default()))
    }
}

/// Lays the tables of a file `over` those of the files `under` it.
pub(crate) fn lay(under: &[Written], over: &[Written], report: &mut Report) -> Vec<Written> {
    let old = with_nulls(under);
    let new = with_nulls(over);
    // A component's own table is never a secret, whatever its keys.
    let within = |(name, new): (&String, &Value)| {
        Some((name.clone(), replaced_secrets(old.get(name)?.as_dict()?, new.as_dict()?).into()))
    };
    let erased: Dict = new.iter().filter_map(within).collect();
    let layers = [old, erased, new].map(|table| Layer { variable: None, table: table.into() });
    let merged = layers.into_iter().fold(Figment::new(), Figment::merge).find_value("");
    placed(&merged.ok().and_then(Value::into_dict).unwrap_or_default(), under, over, report)
}

fn with_nulls(entries: &[Written]) -> Dict {
    let value = |entry: &Written| match &entry.content {
        Content::Table(entries) => with_nulls(entries).into(),
        _ => entry.value(),
    };
    entries.iter().map(|entry| (entry.key.value.clone(), value(entry))).collect()
}

/// A layer that erases each secret which `new` gives anew, since `{ file = … }` and `{ env = … }` would
/// otherwise be merged into one table.
fn replaced_secrets(old: &Dict, new: &Dict) -> Dict {
    let erase = |(key, new): (&String, &Value)| {
        let old = old.get(key)?.as_dict()?;
        let new = new.as_dict()?;
        let are_secrets = is_reference(old) && is_reference(new);
        let value =
            if are_secrets { Empty::Unit.into() } else { replaced_secrets(old, new).into() };
        Some((key.clone(), value))
    };
    new.iter().filter_map(erase).collect()
}

/// Gives each value of `merged` the last place where it was written, since figment keeps no lines.
fn placed(merged: &Dict, under: &[Written], over: &[Written], report: &mut Report) -> Vec<Written> {
    fn by_key(entries: &[Written]) -> HashMap<&str, &Written> {
        entries.iter().map(|entry| (entry.key(), entry)).collect()
    }
    let old = by_key(under);
    let new = by_key(over);
    let mut entries = Vec::new();
    for entry in under.iter().filter(|entry| !new.contains_key(entry.key())).chain(over) {
        let key = entry.key();
        match merged.get(key) {
            Some(Value::Dict(_, table)) => {
                let [under, over] = [&old, &new]
                    .map(|layer| layer.get(key).map_or(&[][..], |table| table.entries()));
                let content = Content::Table(placed(table, under, over, report));
                entries.push(Written::new(entry.key.clone(), entry.place.clone(), content));
            }
            Some(Value::Empty(..)) if !old.contains_key(key) => {
                let cause = "this is `null`, but no earlier file sets it";
                report.add(
                    entry.key.place.error(cause, "check its spelling, or remove it").warning(),
                );
            }
            Some(Value::Empty(..)) | None => {}
            Some(_) => entries.push(entry.clone()),
        }
    }
    entries
}

/// A section's values after layering, each of which knows where it came from.
pub(super) struct Layered {
    figment: Figment,
    pub(super) root: Value,
}

impl Layered {
    pub(super) fn new(section: &Section) -> Self {
        let file = section.written.as_ref().map_or_else(|| Dict::new().into(), |w| w.value());
        let mut figment = Figment::from(Layer { variable: None, table: file.clone() });
        for variable in &section.variables {
            let table = variable.nest(&variable.path, figment.find_value("").ok().as_ref());
            figment = figment.merge(Layer { variable: Some(&variable.name), table });
        }
        let root = figment.find_value("").unwrap_or(file);
        Self { figment, root }
    }

    /// The variable that `value`, or all that is in it, came from.
    pub(super) fn variable(&self, value: &Value) -> Option<&str> {
        match value.as_dict() {
            Some(table) => table.values().map(|v| self.variable(v)).reduce(|a, b| a.and(b))?,
            None => Some(&*self.figment.get_metadata(value.tag())?.name).filter(|n| !n.is_empty()),
        }
    }
}

//! Reads one section as a user's type, and finds all its mistakes.
//!
//! serde stops at the first error, so after each one the section is read again without the value
//! that caused it.

use std::cell::RefCell;

use figment::value::Value;
use serde::de::DeserializeOwned;

use super::de::{Attempt, Cause, Changes, Error, Findings, Path, Reader};
use super::layers::Layered;
use super::{KeyPath, Section, Shown, Written, secret, shown};
use crate::report::{Problem, Report, suggest};

/// Bounds each of the searches below, since every step reads the whole section.
const MAX_ATTEMPTS: usize = 64;

pub(super) fn extract<T: DeserializeOwned>(
    section: &Section,
    shown: Option<&mut Vec<Shown>>,
    report: &mut Report,
) -> Option<T> {
    let reading = Reading { section, layered: Layered::new(section) };
    let mut changes = Changes::default();
    let mut unknown = Vec::new();
    let mut value = None;
    for _ in 0..MAX_ATTEMPTS {
        let (result, mut findings) = reading.attempt_with_typed_variables::<T>(&mut changes);
        for (path, fields) in std::mem::take(&mut findings.unknown) {
            if !unknown.contains(&path) && !report.is_full() {
                report.add(reading.unknown_key(&path, fields));
                unknown.push(path);
            }
        }
        let error = match result {
            Ok(read) => {
                reading.refuse_secrets_in_flags(report);
                section.literals.get_or_init(|| reading.literal_secrets::<T>(&changes));
                // What was left out or is unknown may be a secret that nothing has taken for one.
                if let Some(shown) =
                    shown.filter(|_| changes.left_out.is_empty() && unknown.is_empty())
                {
                    shown.extend(shown::list(section, &reading.layered, &findings));
                }
                reading.warn_of_unread::<T>(&changes, findings.buffered, report);
                value = Some(read);
                break;
            }
            Err(error) => error,
        };
        let mut path = error.path.clone().unwrap_or_default();
        let is_our_doing = changes.left_out.iter().any(|gone| match error.cause {
            Cause::Missing(key) => gone.split_last() == Some((&key.to_owned(), &path)),
            _ => gone.starts_with(&path),
        });
        if !is_our_doing {
            report.add(reading.problem(&path, &error));
        }
        if let Cause::Unknown(key, _) = error.cause {
            path.extend((path.last() != Some(&key)).then_some(key));
        }
        if path.is_empty() || changes.left_out.contains(&path) {
            break;
        }
        changes.left_out.push(path);
    }
    value.filter(|_| changes.left_out.is_empty() && unknown.is_empty())
}

struct Reading<'a> {
    section: &'a Section,
    layered: Layered,
}

impl Reading<'_> {
    fn attempt<T: DeserializeOwned>(&self, changes: &Changes) -> (Result<T, Error>, Findings) {
        let attempt = Attempt { layered: &self.layered, changes, findings: RefCell::default() };
        (T::deserialize(Reader::new(&attempt)), attempt.findings.take())
    }

    /// Inside `flatten` and untagged enums no type is told to us, so a variable is first offered
    /// as text and, if that fails, as what it looks like.
    fn attempt_with_typed_variables<T: DeserializeOwned>(
        &self,
        changes: &mut Changes,
    ) -> (Result<T, Error>, Findings) {
        let (result, findings) = self.attempt(changes);
        if result.is_err() {
            let untyped =
                &findings.untyped[..findings.untyped.len().min(MAX_ATTEMPTS.ilog2() as usize)];
            let mut subsets: Vec<usize> = (1..1 << untyped.len()).collect();
            subsets.sort_by_key(|subset| subset.count_ones());
            for subset in subsets {
                let chosen = untyped.iter().enumerate().filter(|(i, _)| subset >> i & 1 == 1);
                let mut tried = changes.clone();
                tried.typed.extend(chosen.map(|(_, path)| path.clone()));
                if let success @ (Ok(_), _) = self.attempt(&tried) {
                    *changes = tried;
                    return success;
                }
            }
        }
        (result, findings)
    }

    /// serde drops unknown keys of a flattened struct unseen. A key whose value can be spoilt
    /// without harm is such a key, or else belongs to a flattened `Option`: hence only a warning.
    fn warn_of_unread<T: DeserializeOwned>(
        &self,
        changes: &Changes,
        keys: Vec<Path>,
        report: &mut Report,
    ) {
        for path in keys.into_iter().take(MAX_ATTEMPTS) {
            let spoilt = Changes { spoilt: Some(path.clone()), ..changes.clone() };
            if self.attempt::<T>(&spoilt).0.is_ok() {
                let message = format!("nothing seems to read {}", self.name(&path));
                report.add(self.at_key(&path, message, "check its spelling".to_owned()).warning());
            }
        }
    }

    /// Another setting may have the same text as a secret, so each is tried as a reference too.
    fn literal_secrets<T: DeserializeOwned>(&self, changes: &Changes) -> Vec<KeyPath> {
        let texts = self.section.written.iter().flat_map(Written::texts);
        let met = texts.filter(|(_, text)| text.value().as_str().is_some_and(secret::was_met));
        let met = Vec::from_iter(met.take(MAX_ATTEMPTS * MAX_ATTEMPTS));
        let is_secret = |(path, text): &(KeyPath, &Written)| {
            let mut section = self.section.clone();
            section.written.iter_mut().for_each(|table| table.replace(path, text.withheld()));
            let reading = Reading { layered: Layered::new(&section), section: &section };
            secret::without_fetching(|| reading.attempt::<T>(changes).0.is_ok())
        };
        let secrets = met.into_iter().filter(is_secret);
        secrets.map(|(path, _)| [&self.section.path[..], &path].concat()).collect()
    }

    fn refuse_secrets_in_flags(&self, report: &mut Report) {
        for flag in self
            .section
            .variables
            .iter()
            .filter(|variable| variable.is_flag() && secret::was_met(&variable.text))
        {
            report.add(Problem::error(
                format!(
                    "`{}` gives a secret, and every user of this machine can read a command line",
                    flag.name
                ),
                "put it in a file of settings, or in a variable",
            ));
        }
    }

    fn name(&self, path: &[String]) -> String {
        let steps = std::iter::once(&self.section.label).chain(path);
        format!("`{}`", steps.map(String::as_str).collect::<Vec<_>>().join("."))
    }

    /// The deepest value along `path`.
    fn value(&self, path: &[String]) -> &Value {
        path.iter().fold(&self.layered.root, |value, step| {
            let item = value.as_array().and_then(|items| items.get(step.parse::<usize>().ok()?));
            item.or_else(|| value.as_dict()?.get(step)).unwrap_or(value)
        })
    }

    fn at_key(&self, path: &[String], message: String, help: String) -> Problem {
        let variable = self.layered.variable(self.value(path)).filter(|_| !path.is_empty());
        match (variable, &self.section.written) {
            (Some(variable), _) => Problem::error(format!("{message} (from {variable})"), help),
            (None, Some(table)) => table.at(path).key.place.error(message, help),
            (None, None) => Problem::error(message, help),
        }
    }

    fn unknown_key(&self, path: &[String], fields: &[&str]) -> Problem {
        let help = suggest(path.last().map_or("", String::as_str), fields);
        self.at_key(path, format!("unknown setting {}", self.name(path)), help)
    }

    fn problem(&self, path: &[String], error: &Error) -> Problem {
        let name = self.name(path);
        let value = self.value(path);
        let (message, help) = match &error.cause {
            Cause::Missing(key) => {
                let help =
                    format!("add `{key} = …` to `[{}]` in weaver.toml", name.trim_matches('`'));
                return self.at_key(path, format!("{name} lacks the setting `{key}`"), help);
            }
            Cause::Unknown(key, fields) => {
                let parent = path.strip_suffix(std::slice::from_ref(key)).unwrap_or(path);
                return self.unknown_key(&[parent, std::slice::from_ref(key)].concat(), fields);
            }
            Cause::Mismatch { expected } => {
                let in_file = self
                    .section
                    .written
                    .as_ref()
                    .filter(|_| self.layered.variable(value).is_none());
                let unquoted = value.as_str().filter(|_| {
                    in_file.is_some_and(|table| table.at(path).place.begins_with(&['"', '\'']))
                });
                let hint = match (value, unquoted.and_then(super::written::parse_value)) {
                    _ if error.private => "",
                    (Value::Num(..) | Value::Bool(..), _) if expected.contains("string") => {
                        "; put it in quotes"
                    }
                    (_, Some(Value::Bool(..))) if expected.contains("bool") => "; drop the quotes",
                    (_, Some(Value::Num(..) | Value::Array(..))) if !expected.contains("bool") => {
                        "; drop the quotes"
                    }
                    _ => "",
                };
                (format!("{name} does not fit its type"), format!("expected {expected}{hint}"))
            }
            Cause::Variant { written, known } => {
                (format!("{name} is not one of the allowed values"), suggest(written, *known))
            }
            Cause::Custom(cause) if error.private => (
                format!("the secret {name} is not usable: {cause}"),
                "provide it, or write it in another of a secret's forms".to_owned(),
            ),
            Cause::Custom(cause) => {
                (format!("{name} is not valid: {cause}"), "correct the value".to_owned())
            }
        };
        // Text that a type refused may still be a credential, such as a URL with a password in it.
        let is_plain = |text: &str| text.len() <= 12 && text.chars().all(char::is_alphanumeric);
        let is_public = !error.private
            && matches!(value, Value::Num(..) | Value::Bool(..) | Value::String(..))
            && value.as_str().is_none_or(is_plain);
        match self.section.written.as_ref().filter(|_| self.layered.variable(value).is_none()) {
            Some(table) if is_public => table.at(path).place.error_showing(message, help),
            Some(table) if !path.is_empty() => table.at(path).place.error(message, help),
            _ => self.at_key(path, message, help),
        }
    }
}

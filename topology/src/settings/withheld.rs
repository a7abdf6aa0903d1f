//! The files of settings as one host gets them: without what it has no use for.

use std::sync::Arc;

use figment::value::Value;
use serde::{Serialize, Serializer};

use super::written::{Content, Written};
use crate::report::Report;
use crate::source::{Kind, Source};

/// The keys that lead to a value from the top of a file. An item of a list has its index.
pub type KeyPath = Vec<String>;

/// How a file must be written in order to be read under its name.
#[derive(Clone, Copy)]
pub enum Format {
    /// TOML.
    Toml,
    /// JSON, which is also YAML.
    Json,
}

/// A file that something has been taken out of, ready to be written anew.
pub struct Redacted {
    /// What it must be written as.
    pub format: Format,
    root: Written,
}

impl Redacted {
    /// `source` without the secrets at `withheld`, and without the texts that a later file has replaced
    /// in `merged`, since those may be another deployment's secrets. `None` if it has neither.
    pub(crate) fn new(
        source: &Arc<Source>,
        merged: &[Written],
        withheld: &[KeyPath],
    ) -> Option<Self> {
        let whole = super::file::parse(source, &mut Report::default())?;
        let mut redacted = None;
        for (path, text) in whole.texts() {
            let Some(section) = path.first().filter(|name| !crate::is_own_table(name)) else {
                continue;
            };
            let in_force = merged.iter().find(|table| table.key.value == *section);
            let in_force = in_force.map(|table| &table.at(&path[1..]).place.source);
            let content = if !in_force.is_some_and(|origin| Arc::ptr_eq(origin, source)) {
                Content::Scalar("".into())
            } else if withheld.contains(&path) {
                text.withheld()
            } else {
                continue;
            };
            redacted.get_or_insert_with(|| whole.clone()).replace(&path, content);
        }
        let format = if source.kind == Kind::Config { Format::Toml } else { Format::Json };
        redacted.map(|root| Self { format, root })
    }
}

impl Written {
    /// What stands in the place of this secret. A node that did read it would fail, and name it.
    pub(super) fn withheld(&self) -> Content {
        let key = self.place.holding("credential".to_owned());
        let name = Content::Scalar("withheld-from-this-host".into());
        Content::Table(vec![Self::new(key, self.place.clone(), name)])
    }
}

impl Serialize for Redacted {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.root.serialize(serializer)
    }
}

impl Serialize for Written {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.content {
            Content::Unset => serializer.serialize_unit(),
            Content::Scalar(value @ Value::Num(..)) => match value.to_i128().map(i64::try_from) {
                Some(Ok(number)) => serializer.serialize_i64(number),
                _ => value.serialize(serializer),
            },
            Content::Scalar(value) => value.serialize(serializer),
            Content::List(items) => serializer.collect_seq(items),
            Content::Table(entries) => {
                serializer.collect_map(entries.iter().map(|entry| (&entry.key.value, entry)))
            }
        }
    }
}

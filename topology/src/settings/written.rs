//! Settings as they stand in the files, with their places.

use figment::value::{Dict, Value};
use toml::de::DeValue;

use super::{KeyPath, Reference};
use crate::reader::Entry;
use crate::report::Report;
use crate::source::{Located, Place};

#[derive(Clone)]
pub(crate) struct Written {
    pub(super) key: Located<String>,
    pub(super) place: Place,
    pub(super) content: Content,
}

#[derive(Clone)]
pub(super) enum Content {
    /// YAML's and JSON's `null`.
    Unset,
    Scalar(Value),
    List(Vec<Written>),
    Table(Vec<Written>),
}

impl Content {
    pub(super) fn depth(&self) -> usize {
        let (Self::List(children) | Self::Table(children)) = self else { return 0 };
        1 + children.iter().map(|child| child.content.depth()).max().unwrap_or(0)
    }
}

impl Written {
    pub(super) fn new(key: Located<String>, place: Place, content: Content) -> Self {
        Self { key, place, content }
    }

    pub(crate) fn read(entry: Entry<'_>, report: &mut Report) -> Self {
        let key = entry.key.clone();
        let place = entry.place.clone();
        let content = match &entry.value {
            DeValue::Array(_) => {
                Content::List(entry.list().into_iter().map(|e| Self::read(e, report)).collect())
            }
            DeValue::Table(_) => {
                let entries = entry.table(report).map(|table| table.entries).unwrap_or_default();
                Content::Table(entries.into_iter().map(|e| Self::read(e, report)).collect())
            }
            other => Content::Scalar(scalar(other).unwrap_or_else(|| {
                report
                    .add(place.error("this number is out of range", "write it as text, in quotes"));
                0.into()
            })),
        };
        Self::new(key, place, content)
    }

    /// Its entries, if it is a table.
    pub(super) fn entries(&self) -> &[Self] {
        if let Content::Table(entries) = &self.content { entries } else { &[] }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(&self.content, Content::Table(entries) if entries.is_empty())
    }

    pub(super) fn value(&self) -> Value {
        match &self.content {
            Content::Unset => figment::value::Empty::Unit.into(),
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Self::value).collect::<Vec<_>>().into(),
            Content::Table(entries) => entries
                .iter()
                .filter(|e| !matches!(e.content, Content::Unset))
                .map(|e| (e.key.value.clone(), e.value()))
                .collect::<Dict>()
                .into(),
        }
    }

    pub(super) fn remove(&mut self, key: &str) -> Option<Self> {
        let Content::Table(entries) = &mut self.content else { return None };
        entries.extract_if(.., |entry| entry.key.value == key).last()
    }

    /// The deepest entry along `path`.
    pub(super) fn at(&self, path: &[String]) -> &Self {
        let Some((step, rest)) = path.split_first() else { return self };
        let next = match &self.content {
            Content::Unset | Content::Scalar(_) => None,
            Content::List(items) => step.parse().ok().and_then(|index: usize| items.get(index)),
            Content::Table(entries) => entries.iter().find(|entry| entry.key.value == *step),
        };
        next.map_or(self, |entry| entry.at(rest))
    }

    pub(crate) fn key(&self) -> &str {
        &self.key
    }

    pub(crate) fn text_at(&self, path: &[String]) -> Option<String> {
        self.at(path).value().into_string()
    }

    /// Every text within it, with the keys that lead there.
    pub(super) fn texts(&self) -> Vec<(KeyPath, &Self)> {
        let children: Vec<(String, &Self)> = match &self.content {
            Content::Scalar(Value::String(..)) => return vec![(Vec::new(), self)],
            Content::Scalar(_) | Content::Unset => Vec::new(),
            Content::List(items) => {
                (0..).map(|index: usize| index.to_string()).zip(items).collect()
            }
            Content::Table(entries) => entries.iter().map(|e| (e.key.value.clone(), e)).collect(),
        };
        let mut texts = Vec::new();
        for (step, child) in children {
            let below = child.texts().into_iter();
            texts.extend(below.map(|(path, text)| ([vec![step.clone()], path].concat(), text)));
        }
        texts
    }

    /// Puts `content` in the place of what is at `path`, if anything is.
    pub(super) fn replace(&mut self, path: &[String], content: Content) {
        let Some((step, rest)) = path.split_first() else { return self.content = content };
        let next = match &mut self.content {
            Content::Unset | Content::Scalar(_) => None,
            Content::List(items) => step.parse().ok().and_then(|index: usize| items.get_mut(index)),
            Content::Table(entries) => entries.iter_mut().find(|entry| entry.key.value == *step),
        };
        if let Some(next) = next {
            next.replace(rest, content);
        }
    }

    /// Every table within it that has the form of a secret.
    pub(crate) fn references(&self) -> Vec<Reference> {
        let (Content::List(children) | Content::Table(children)) = &self.content else {
            return Vec::new();
        };
        let within = |child: &Self| {
            let own = (child.entries().len() == 1).then(|| Reference::of(child.value().as_dict()?));
            own.flatten().map_or_else(|| child.references(), |reference| vec![reference])
        };
        children.iter().flat_map(within).collect()
    }

    /// Parts `[Store]` into the tables of its instances, such as `[Store.primary]`, and the rest. Each
    /// comes with its owner's name, and with the keys that lead to it.
    pub(super) fn split_instances(&self, owners: &[&str]) -> Vec<(String, KeyPath, Self)> {
        let name = self.key.trim();
        let Content::Table(entries) = &self.content else { return Vec::new() };
        let is_owner = |name: &str| crate::Manifest::find_among(owners, name).is_ok();
        let instance = |entry: &Self| format!("{name}.{}", entry.key.value);
        let is_table = |entry: &Self| matches!(entry.content, Content::Table(_));
        let is_family = owners
            .iter()
            .filter_map(|owner| owner.split_once('.'))
            .any(|(base, _)| crate::Manifest::find_among(&[base], name).is_ok());
        // With no unnamed instance, every table below is meant as a named one.
        let (instances, rest): (Vec<Self>, Vec<Self>) =
            entries.iter().cloned().partition(|entry| {
                is_family && is_table(entry) && (!is_owner(name) || is_owner(&instance(entry)))
            });
        let path = |entry: &Self| vec![self.key.value.clone(), entry.key.value.clone()];
        let mut tables: Vec<_> =
            instances.into_iter().map(|entry| (instance(&entry), path(&entry), entry)).collect();
        if tables.is_empty() || !rest.is_empty() {
            let key = self.key.clone();
            let place = self.place.clone();
            tables.push((
                name.to_owned(),
                vec![key.value.clone()],
                Self::new(key, place, Content::Table(rest)),
            ));
        }
        tables
    }
}

fn scalar(value: &DeValue<'_>) -> Option<Value> {
    Some(match value {
        DeValue::String(text) => text.to_string().into(),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Float(number) => number.as_str().parse::<f64>().ok()?.into(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok()?.into()
        }
        DeValue::Array(_) | DeValue::Table(_) => return None,
    })
}

/// Reads a variable's text as a TOML value.
pub(super) fn parse_value(text: &str) -> Option<Value> {
    fn convert(value: &DeValue<'_>) -> Option<Value> {
        match value {
            DeValue::Array(items) => {
                let items = items.iter().map(|item| convert(item.get_ref()));
                items.collect::<Option<Vec<_>>>().map(Value::from)
            }
            DeValue::Table(table) => {
                let entries =
                    table.iter().map(|(k, v)| Some((k.to_string(), convert(v.get_ref())?)));
                entries.collect::<Option<Dict>>().map(Value::from)
            }
            other => scalar(other),
        }
    }
    // TOML forbids leading zeros, but `0042` is a fine way to write a number in a variable.
    let text = text.trim();
    text.parse::<i128>()
        .map(Value::from)
        .ok()
        .or_else(|| convert(DeValue::parse(text).ok()?.get_ref()))
}

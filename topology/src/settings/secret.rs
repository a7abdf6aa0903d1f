//! Settings that must not be shown.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::path::{Path, PathBuf};

use figment::value::{Dict, Value};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use crate::command::SecretCommand;
use crate::credential;

/// The name under which a secret asks to be deserialised.
pub(super) const TYPE_NAME: &str = "Secret";
const FORMS: &str = "a secret: \"text\", { file = \"…\" }, { env = \"…\" }, { credential = \"…\" } or { command = […] }";

/// A setting that never shows in logs, errors or status.
///
/// ```toml
/// a = "the value itself"
/// b = { file = "api.key" }        # relative to weaver.toml
/// c = { env = "API_KEY" }
/// d = { credential = "api-key" }  # from systemd's LoadCredential=
/// e = { command = ["op", "read", "op://shop/key"] }  # run on the operator's machine
/// ```
///
/// One line end at the end of a file, a credential or an output is dropped. A secret is read only on the nodes
/// that host its component. It cannot be serialised, so it cannot be sent in a call by accident.
#[derive(Clone, Default)]
pub struct Secret(String);

impl Secret {
    /// A secret with this value, for tests and defaults.
    pub fn new(value: impl Into<String>) -> Self {
        Self(value.into())
    }

    /// The value itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(***)")
    }
}

/// Which secrets to fetch. Those that are not fetched get a stand-in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrets {
    /// None: they are on other machines.
    Skip,
    /// Only secrets in files are read. Variables and credentials exist only where the node runs, and
    /// `weaver` runs commands itself.
    Files,
    /// All.
    All,
}

thread_local! {
    /// serde passes no state down, and a secret may lie at any depth of a user's type.
    static CONTEXT: RefCell<(PathBuf, Secrets)> = const { RefCell::new((PathBuf::new(), Secrets::All)) };
    static STOOD_IN: Cell<bool> = const { Cell::new(false) };
    /// The credentials of the references that have been read as secrets.
    static MET_REFERENCES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    static MET_LITERAL: Cell<bool> = const { Cell::new(false) };
    /// The secrets that were written out in the settings that are being read.
    static LITERALS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Whether this thread has read a secret that was written out in full.
pub fn has_met_literal_secret() -> bool {
    MET_LITERAL.get()
}

/// The credentials of the references that this thread has read as secrets. Any other table is a plain
/// setting, whatever its keys.
pub fn met_references() -> Vec<String> {
    MET_REFERENCES.with_borrow(Clone::clone)
}

/// Whether `text` is, or is a list or a table with, something that has been read as a secret, within [`with_context`].
pub(super) fn was_met(text: &str) -> bool {
    fn holds_one(value: &Value) -> bool {
        match value {
            Value::String(_, text) => LITERALS.with_borrow(|all| all.contains(text)),
            Value::Array(_, items) => items.iter().any(holds_one),
            Value::Dict(_, table) => table.values().any(holds_one),
            _ => false,
        }
    }
    holds_one(&text.into())
        || super::written::parse_value(text).is_some_and(|parsed| holds_one(&parsed))
}

/// Where a secret is.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reference {
    File(String),
    Variable(String),
    Credential(String),
    Command(Vec<String>),
}

impl Reference {
    /// `None` if the table has not the form of one.
    pub(super) fn of(table: &Dict) -> Option<Self> {
        let (key, value) = table.first_key_value().filter(|_| table.len() == 1)?;
        let text = |value: &Value| value.as_str().map(str::to_owned);
        match key.as_str() {
            "command" => {
                value.as_array()?.iter().map(text).collect::<Option<_>>().map(Self::Command)
            }
            kind => Self::named(kind, text(value)?),
        }
    }

    fn named(kind: &str, name: String) -> Option<Self> {
        match kind {
            "file" => Some(Self::File(name)),
            "env" => Some(Self::Variable(name)),
            "credential" => Some(Self::Credential(name)),
            _ => None,
        }
    }

    /// What a component's list of credentials calls it.
    pub(crate) fn credential(&self) -> String {
        match self {
            Self::File(path) => credential::for_file(path),
            Self::Variable(name) => credential::for_variable(name),
            Self::Credential(name) => name.clone(),
            Self::Command(words) => {
                SecretCommand { words: words.clone(), dir: PathBuf::new() }.credential()
            }
        }
    }

    /// The secret's value. Paths are relative to `dir`.
    pub(crate) fn read(&self, dir: &Path) -> Result<String, String> {
        let (text, what) = match self {
            Self::Variable(name) => {
                let unset = |_| format!("the variable {name} is not set, or is not UTF-8");
                return std::env::var(name).map_err(unset);
            }
            Self::File(name) => {
                let path = dir.join(name);
                let file = credential::open(&path, &self.credential());
                (file.and_then(credential::text), path.display().to_string())
            }
            Self::Credential(name) => {
                let unpassed =
                    || format!("the credential `{name}` was not passed in with LoadCredential=");
                let file = crate::unix::open_regular(&credential::path(name).ok_or_else(unpassed)?);
                (file.and_then(credential::text), format!("the credential `{name}`"))
            }
            Self::Command(words) => {
                let command = SecretCommand { words: words.clone(), dir: dir.to_owned() };
                (command.read(&self.credential()), command.to_string())
            }
        };
        text.map(without_line_end).map_err(|error| format!("cannot read {what}: {error}"))
    }
}

pub(crate) fn without_line_end(text: String) -> String {
    text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).to_owned()
}

/// Whether a table may say where a secret is.
pub(super) fn is_reference(table: &Dict) -> bool {
    Reference::of(table).is_some()
}

/// Runs `read`, and tells whether any secret in its result is only a stand-in.
pub(super) fn with_context<T>(dir: &Path, secrets: Secrets, read: impl FnOnce() -> T) -> (T, bool) {
    let outer = CONTEXT.replace((dir.to_owned(), secrets));
    STOOD_IN.set(false);
    let result = read();
    CONTEXT.set(outer);
    LITERALS.take();
    (result, STOOD_IN.get())
}

/// Runs `read` within [`with_context`], with a stand-in for every secret that is not written out.
pub(super) fn without_fetching<T>(read: impl FnOnce() -> T) -> T {
    let secrets = CONTEXT.with_borrow_mut(|(_, secrets)| std::mem::replace(secrets, Secrets::Skip));
    let stood_in = STOOD_IN.get();
    let result = read();
    STOOD_IN.set(stood_in);
    CONTEXT.with_borrow_mut(|context| context.1 = secrets);
    result
}

fn fetch(reference: &Reference) -> Result<String, String> {
    let (dir, secrets) = CONTEXT.with_borrow(Clone::clone);
    let credential = reference.credential();
    MET_REFERENCES
        .with_borrow_mut(|met| met.extend((!met.contains(&credential)).then_some(credential)));
    match (reference, secrets) {
        (Reference::Credential(name), _) if name.is_empty() || name.contains(['/', ':']) => {
            Err("a credential's name cannot be empty, or hold `/` or `:`".to_owned())
        }
        (_, Secrets::All) | (Reference::File(_), Secrets::Files) => reference.read(&dir),
        _ => {
            STOOD_IN.set(true);
            Ok("(not fetched)".to_owned())
        }
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(TYPE_NAME, SecretVisitor)
    }
}

struct SecretVisitor;

/// serde's own errors for these would quote the value.
macro_rules! refuse {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, _: $type) -> Result<Secret, E> {
            Err(E::custom(format_args!("expected {FORMS}")))
        }
    )*};
}

impl<'de> Visitor<'de> for SecretVisitor {
    type Value = Secret;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORMS)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Secret, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Secret, E> {
        MET_LITERAL.set(true);
        LITERALS.with_borrow_mut(|all| all.push(value.to_owned()));
        Ok(Secret::new(value))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Secret, A::Error> {
        let reference = match map.next_key::<String>()? {
            Some(kind) if kind == "command" => Some(Reference::Command(map.next_value()?)),
            Some(kind) => Reference::named(&kind, map.next_value()?),
            None => None,
        };
        match (reference, map.next_key::<String>()?) {
            (Some(reference), None) => fetch(&reference).map(Secret).map_err(de::Error::custom),
            _ => Err(de::Error::custom(format_args!("expected {FORMS}"))),
        }
    }

    refuse!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_f64: f64);
}

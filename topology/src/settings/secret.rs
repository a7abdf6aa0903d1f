//! Settings that must not be shown.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use figment::value::{Dict, Value};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use crate::credential;

/// The name under which a secret asks to be deserialised.
pub(super) const TYPE_NAME: &str = "Secret";
const MAX_BYTES: u64 = 1 << 20;
const FORMS: &str =
    "a secret: \"text\", { file = \"…\" }, { env = \"…\" } or { credential = \"…\" }";

/// A setting that never shows in logs, errors or status.
///
/// ```toml
/// a = "the value itself"
/// b = { file = "api.key" }        # relative to weaver.toml
/// c = { env = "API_KEY" }
/// d = { credential = "api-key" }  # from systemd's LoadCredential=
/// ```
///
/// One line end at the end of a file or credential is dropped. A secret is read only on the nodes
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
    /// Only secrets in files are read. Variables and credentials exist only where the node runs.
    Files,
    /// All.
    All,
}

thread_local! {
    /// serde passes no state down, and a secret may lie at any depth of a user's type.
    static CONTEXT: RefCell<(PathBuf, Secrets)> = const { RefCell::new((PathBuf::new(), Secrets::All)) };
    static STOOD_IN: Cell<bool> = const { Cell::new(false) };
    static MET_LITERAL: Cell<bool> = const { Cell::new(false) };
    /// The secrets that were written out in the settings that are being read.
    static LITERALS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Whether this thread has read a secret that was written out in full.
pub fn has_met_literal_secret() -> bool {
    MET_LITERAL.get()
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

/// Whether a table says where a secret is.
pub(super) fn is_reference(table: &Dict) -> bool {
    table.len() == 1 && ["file", "env", "credential"].iter().any(|key| table.contains_key(*key))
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

fn fetch(kind: &str, name: &str) -> Result<String, String> {
    let (dir, secrets) = CONTEXT.with_borrow(Clone::clone);
    let read = |file: std::io::Result<std::fs::File>, what: String| {
        let unreadable = |error| format!("cannot read {what}: {error}");
        let mut bytes = Vec::new();
        file.and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(unreadable)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(format!("{what} is larger than the limit of 1 MiB"));
        }
        let text = crate::decode(&bytes).map_err(unreadable)?;
        Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).to_owned())
    };
    match (kind, secrets) {
        ("file", Secrets::Files | Secrets::All) => {
            let path = dir.join(name);
            read(credential::open(&path, &credential::for_file(name)), path.display().to_string())
        }
        ("env", Secrets::All) => std::env::var(name)
            .map_err(|_| format!("the variable {name} is not set, or is not UTF-8")),
        ("credential", _) if name.is_empty() || name.contains(['/', ':']) => {
            Err("a credential's name cannot be empty, or hold `/` or `:`".to_owned())
        }
        ("credential", Secrets::All) => match credential::path(name) {
            Some(path) => {
                read(crate::unix::open_regular(&path), format!("the credential `{name}`"))
            }
            None => Err(format!("the credential `{name}` was not passed in with LoadCredential=")),
        },
        ("file" | "env" | "credential", _) => {
            STOOD_IN.set(true);
            Ok("(not fetched)".to_owned())
        }
        _ => Err(format!("expected {FORMS}")),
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
        match (map.next_entry::<String, String>()?, map.next_key::<String>()?) {
            (Some((kind, name)), None) => {
                fetch(&kind, &name).map(Secret).map_err(de::Error::custom)
            }
            _ => Err(de::Error::custom(format_args!("expected {FORMS}"))),
        }
    }

    refuse!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_f64: f64);
}

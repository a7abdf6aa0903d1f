//! Each setting's value and where it came from, for `weaver describe`.

use figment::value::Value;
use serde::{Deserialize, Serialize};

use super::Section;
use super::de::Findings;
use super::layers::{FLAG, Layered};

/// One setting. It never holds a secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shown {
    /// Such as `Shipping.cents`.
    pub name: String,
    /// As TOML would have it. `None` if nothing sets it, so that the app's default holds.
    pub value: Option<String>,
    /// A file and a line, a variable or a flag.
    pub origin: Option<String>,
}

/// Stands for a value that came from a variable.
pub(super) const HIDDEN: &str = "(hidden)";

/// Variables are where passwords are kept, and the app may read one into any type. What `--set` gives is
/// on the command line already.
pub(super) fn is_hidden(variable: &str) -> bool {
    !variable.starts_with(FLAG)
}

pub(super) fn list(section: &Section, layered: &Layered, findings: &Findings) -> Vec<Shown> {
    let name = |path: &[String]| [std::slice::from_ref(&section.label), path].concat().join(".");
    let mut shown = Vec::new();
    let mut rest = vec![(Vec::new(), &layered.root)];
    while let Some((path, value)) = rest.pop() {
        match value.as_dict() {
            Some(table)
                if path.is_empty() || !table.is_empty() && !super::secret::is_reference(table) =>
            {
                rest.extend(
                    table.iter().map(|(key, value)| {
                        ([&path[..], std::slice::from_ref(key)].concat(), value)
                    }),
                );
            }
            _ => {
                let in_file = || Some(format!("{:?}", section.written.as_ref()?.at(&path).place));
                let variable = layered.variable(value);
                let value =
                    if variable.is_some_and(is_hidden) { HIDDEN.to_owned() } else { text(value) };
                let origin = variable.map(str::to_owned).or_else(in_file);
                shown.push(Shown { name: name(&path), value: Some(value), origin });
            }
        }
    }
    shown.extend(findings.unset.iter().map(|path| Shown {
        name: name(path),
        value: None,
        origin: None,
    }));
    shown.sort_by(|a, b| a.name.cmp(&b.name));
    shown
}

fn text(value: &Value) -> String {
    match value {
        Value::String(_, text) if super::secret::was_met(text) => "(secret)".to_owned(),
        Value::String(_, text) => format!("{:?}", without_password(text)),
        Value::Array(_, items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(text)).join(", "))
        }
        Value::Dict(_, table) => {
            let entries = table.iter().map(|(key, value)| format!("{key} = {}", text(value)));
            format!("{{ {} }}", Vec::from_iter(entries).join(", "))
        }
        Value::Bool(_, flag) => flag.to_string(),
        other => other
            .to_i128()
            .map(|number| number.to_string())
            .or_else(|| other.to_f64().map(|number| format!("{number:?}")))
            .unwrap_or_default(),
    }
}

/// A database's address with its password is often given as a plain `String`.
fn without_password(text: &str) -> String {
    if let Some(at) = text.to_ascii_lowercase().find("password=") {
        return format!("{}password=***", without_password(&text[..at]));
    }
    let hidden = text.split_once("://").and_then(|(scheme, rest)| {
        let (login, host) = rest.rsplit_once('@')?;
        Some(format!("{scheme}://{}:***@{host}", login.split_once(':')?.0))
    });
    hidden.unwrap_or_else(|| text.to_owned())
}

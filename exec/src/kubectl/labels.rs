//! The names, labels and annotations by which Weaver knows its own objects.

use crate::app::release::hash;

pub(crate) const APP: &str = "app.kubernetes.io/name";
pub(crate) const ID: &str = "app.kubernetes.io/version";
pub(crate) const NODE: &str = "app.kubernetes.io/component";
/// Only a deployment with an `environment` has this label. Its [`APP`] ends in the environment too.
pub(crate) const ENVIRONMENT: &str = "weaver-environment";
/// An annotation of a release's ConfigMap: the name of the topology that it was rendered from.
pub(crate) const TOPOLOGY: &str = "weaver-topology";
/// Begins the label that a pod has for each of its listeners.
pub(crate) const LISTENER: &str = "weaver-listener-";
/// An annotation: when a Job runs among its fellows, or when a node stops among its own.
pub(crate) const ORDER: &str = "weaver-order";
/// The name of a pod's port for its peers.
pub(crate) const PEERS_PORT: &str = "weaver-peers";
/// The name of the container that runs a node or a task.
pub(crate) const CONTAINER: &str = "node";

/// `text` if it is a DNS label of at most `longest` bytes; otherwise a likeness with a hash.
pub(crate) fn name(text: &str, longest: usize) -> String {
    let words: Vec<String> = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_ascii_lowercase)
        .collect();
    let plain = words.join("-");
    if plain == text && text.len() <= longest && text.starts_with(|c: char| c.is_ascii_lowercase())
    {
        return plain;
    }
    let plain = if plain.starts_with(|c: char| c.is_ascii_lowercase()) {
        plain
    } else {
        format!("x{plain}")
    };
    format!(
        "{}-{:.6}",
        plain[..plain.len().min(longest - 7)].trim_end_matches('-'),
        hash(text.as_bytes())
    )
}

pub(crate) fn port(listener: &str) -> String {
    name(listener, 15)
}

pub(crate) fn listener(listener: &str) -> String {
    format!("{LISTENER}{}", name(listener, 40))
}

/// `text`, or a likeness of it that a label can hold.
pub(crate) fn value(text: &str) -> String {
    let is_legal = text.len() <= 63
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        && text.trim_matches(['-', '_', '.']) == text;
    if is_legal { text.to_owned() } else { name(text, 63) }
}

/// The Lease of the singleton with this full name. All releases share it.
pub(crate) fn lease(app: &str, singleton: &str) -> String {
    name(&format!("{app}-{singleton}"), 63)
}

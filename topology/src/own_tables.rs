//! The tables of `weaver.toml` that are Weaver's own. All others hold the app's settings.

/// The tables that Weaver reads.
pub(crate) const READ: [&str; 4] = ["serviceweaver", "single", "multi", "ssh"];
/// Service Weaver's tables that only get a warning.
pub(crate) const IGNORED: [&str; 2] = ["gke", "kube"];

/// Whether the table is Weaver's own, and so cannot hold an app's settings.
pub fn is_own_table(name: &str) -> bool {
    READ.contains(&name) || IGNORED.contains(&name)
}

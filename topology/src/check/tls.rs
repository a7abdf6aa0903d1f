//! With `[tls]` the files are there; without it, nodes keep to loopback.

use super::Scope;
use crate::credential;
use crate::report::Report;
use crate::topology::Topology;

pub(super) fn check(topology: &Topology, scope: &Scope, report: &mut Report) {
    let nodes = topology.nodes.iter().enumerate();
    let mut nodes = nodes.filter(|(index, _)| scope.includes(*index)).map(|(_, node)| node);
    let Some(dir) = &topology.tls else {
        let mut exposed = nodes.filter(|node| !node.address.is_loopback());
        if let Some(node) = exposed.next() {
            let name = &node.name.value;
            let who = match exposed.count() {
                0 => format!("node `{name}` listens"),
                more => format!("node `{name}` and {more} more listen"),
            };
            let message = format!(
                "{who} beyond loopback without TLS, so anyone who reaches the port can call components"
            );
            let help = "add `[tls]` with `dir = \"pki\"`, and run `weaver certs`";
            report.add(node.address.place.error(message, help).warning());
        }
        return;
    };
    let help = format!("run `weaver certs {}`, and copy the files here", topology.path().display());
    let mut readable = |path: &std::path::Path, name: &str| {
        let result = credential::open(path, name);
        let message = |error| format!("cannot read {}: {error}", path.display());
        result.map_err(|error| report.add(dir.place.error(message(error), &help))).is_ok()
    };
    // Without the authority there is no directory, and one message says it all.
    let Some(first) = nodes.next() else { return };
    if readable(&dir.authority().ca, credential::TLS_CA) {
        for node in std::iter::once(first).chain(nodes) {
            let files = dir.node(&node.name);
            let _ = readable(&files.cert, credential::TLS_CERT)
                && readable(&files.key, credential::TLS_KEY);
        }
    }
}

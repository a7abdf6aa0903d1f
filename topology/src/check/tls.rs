//! Nodes that use mutual TLS have their files.

use super::Scope;
use crate::credential;
use crate::report::Report;
use crate::topology::{TlsChoice, Topology};

pub(super) fn check(topology: &Topology, scope: &Scope, report: &mut Report) {
    // A deploy makes the certificates, so they may be missing until a node is about to run.
    let is_due = topology.tls_choice == TlsChoice::On || *scope != Scope::Everything;
    if is_due && topology.tls().is_some() {
        topology.require_certificates(scope, Keys::Needed, report);
    }
}

/// Whether the nodes' private keys must be on this machine, beside their certificates.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    /// The nodes run here.
    Needed,
    /// They run elsewhere.
    Elsewhere,
}

impl Topology {
    /// Reports the files for mutual TLS that the nodes in `scope` lack.
    pub fn require_certificates(&self, scope: &Scope, keys: Keys, report: &mut Report) {
        let dir = &self.tls_dir;
        let certs = format!("`weaver certs {}`", self.path().display());
        let (reason, help) = if self.tls_choice == TlsChoice::Unsaid {
            let help = format!(
                "run {certs}, and copy the files to each host; or, on a network that you trust, add `[tls]` with `enabled = false`"
            );
            ("nodes beyond loopback use mutual TLS, but Weaver ", help)
        } else {
            ("", format!("run {certs}, and copy the files here"))
        };
        let mut readable = |path: &std::path::Path, name: &str| {
            let result = credential::open(path, name);
            let message = |error| format!("{reason}cannot read {}: {error}", path.display());
            result.map_err(|error| report.add(dir.place.error(message(error), &help))).is_ok()
        };
        let nodes = self.nodes.iter().enumerate();
        let mut nodes = nodes.filter(|(index, _)| scope.includes(*index)).peekable();
        // Without the authority there is no directory, and one message says it all.
        if nodes.peek().is_some() && readable(&dir.authority().ca, credential::TLS_CA) {
            for files in nodes.map(|(_, node)| dir.node(&node.name)) {
                if readable(&files.cert, credential::TLS_CERT) && keys == Keys::Needed {
                    readable(&files.key, credential::TLS_KEY);
                }
            }
        }
    }
}

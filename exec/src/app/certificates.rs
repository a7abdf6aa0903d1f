//! Whether the certificates that a topology names will do.

use std::sync::Arc;

use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{Report, Topology};

/// Certificates that are kept on the hosts are checked only if they are here too.
pub(crate) fn check_certificates(topology: &Topology, report: &mut Report) {
    for (dir, node) in topology
        .tls()
        .into_iter()
        .flat_map(|dir| topology.nodes.iter().map(move |node| (dir, &node.name)))
    {
        // Files that are missing are reported with the other rules.
        let files = Some(dir.node(node))
            .filter(|files| [&files.ca, &files.cert, &files.key].iter().all(|path| path.is_file()));
        let flaw = files.and_then(|files| {
            Tls::load(files, node.as_str())
                .map_or_else(|invalid| Some(invalid.cause), |tls| tls.flaw())
        });
        if let Some(flaw) = flaw {
            let message = format!("peers will refuse node `{}`: {flaw}", node.value);
            report.add(dir.place.error(message, "run `weaver certs`").warning());
        }
    }
    let all = topology.nodes.iter().flat_map(|node| &node.listener_tls);
    for (name, files) in all.filter(|(_, files)| {
        files.is_shipped || weaver_topology::open_regular(&files.key.path).is_ok()
    }) {
        let place = &files.cert.path.place;
        let warning = |certificate: Arc<Certificate>| {
            let expiry =
                certificate.lifetime().and_then(|lifetime| lifetime.listener_warning(name));
            expiry.or_else(|| certificate.flaw().map(|flaw| format!("listener `{name}`: {flaw}")))
        };
        match Certificate::load(files).map(warning) {
            Ok(None) => {}
            Ok(Some(warning)) => report
                .add(place.error(warning, "a node picks up the new files by itself").warning()),
            Err(problem) => report.add(problem),
        }
    }
}

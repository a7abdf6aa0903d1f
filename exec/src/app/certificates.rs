//! Whether the certificates that a topology names will do.

use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::pem;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{Node, PrivateFile, Report, Topology, read_regular};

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
    if let Some(PrivateFile { path, .. }) = &topology.acme.ca {
        let problem = match read_regular(path).map(|bytes| pem::certificates(&bytes, path)) {
            Ok(roots) => roots.err().map(|invalid| path.place.error(invalid.cause, invalid.remedy)),
            Err(error) => {
                let message = format!("cannot read {}: {error}", path.display());
                Some(path.place.error(message, "put the authority's root certificate there"))
            }
        };
        problem.into_iter().for_each(|problem| report.add(problem));
    }
    let all = topology.nodes.iter().flat_map(Node::certificate_files);
    for (name, files) in all.filter(|(_, files)| {
        files.is_shipped || weaver_topology::open_regular(&files.key.path).is_ok()
    }) {
        let place = &files.cert.path.place;
        let warning = |certificate: Certificate| {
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

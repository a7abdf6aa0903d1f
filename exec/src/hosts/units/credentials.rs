//! The limit that systemd sets on what a unit is passed.

use weaver_topology::{Config, NodeName, PrivateFile, Problem, Topology};

/// All the credentials of one unit may have a mebibyte. The node's certificates need a little of that.
const MOST_BYTES: u64 = (1 << 20) - (16 << 10);

/// `reads` says whether a node is passed the credential of that name.
pub(crate) fn too_large(
    config: &Config,
    topology: &Topology,
    reads: impl Fn(&NodeName, &str) -> bool,
) -> Option<Problem> {
    let size = |file: PrivateFile| match file.command {
        Some(command) => command.known_output().map_or(0, |output| output.len() as u64),
        None => file.path.metadata().map_or(0, |file| file.len()),
    };
    let shared = [config.text(), topology.text()]
        .into_iter()
        .chain(config.layers())
        .map(|text| text.len() as u64)
        .sum::<u64>();
    topology.nodes.iter().find_map(|node| {
        let files = config.private_files().chain(topology.private_files());
        let files = files.filter(|file| reads(&node.name.value, &file.credential));
        let bytes = shared + files.map(size).sum::<u64>();
        (bytes > MOST_BYTES).then(|| {
            let cause = format!(
                "the settings and secrets of node `{}` have {} KiB, and systemd passes a unit at most 1 MiB",
                node.name.value,
                bytes >> 10
            );
            node.name.place.error(cause, "ship large data as `files`, or put it on the host yourself")
        })
    })
}

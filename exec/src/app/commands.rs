//! Secrets and an `env_file` that come from commands.

use weaver_topology::{Config, PrivateFile, Problem, Report, Topology};

pub(super) const REMEDY: &str = "see that the command works here; on a machine where it should not, `weaver check` takes --no-private-files";

fn all(config: &Config, topology: &Topology) -> impl Iterator<Item = PrivateFile> {
    let files = config.confirmed_private_files().chain(topology.private_files());
    files.filter(|file| file.command.is_some())
}

/// Runs those that have not run. Nothing runs while `report` has errors, since each may ask a person.
pub(crate) fn run_commands(config: &Config, topology: &Topology, report: &mut Report) {
    for file in all(config, topology) {
        if !report.has_errors()
            && let Err(error) = file.text()
        {
            report.add(file.path.place.error(format!("cannot read {file}: {error}"), REMEDY));
        }
    }
}

/// Refuses them where no `weaver` would be there to bring their output.
pub(crate) fn refuse_commands(config: &Config, topology: &Topology) -> Option<Problem> {
    let file = all(config, topology).next()?;
    Some(file.path.place.error(
        format!("rendered files cannot bring a node {file}"),
        "use `weaver deploy` on hosts, or write the secret as `{ file = … }` or `{ credential = … }`",
    ))
}

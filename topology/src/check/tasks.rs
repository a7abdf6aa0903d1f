//! Each task runs in the place of one node.

use super::Deployment;
use crate::report::{Report, suggest};

pub(super) fn check(Deployment { topology, manifest, .. }: &Deployment, report: &mut Report) {
    let known = || manifest.tasks.iter().map(|task| &task.name);
    let listed: Vec<_> = topology.nodes.iter().flat_map(|node| &node.tasks).collect();
    for (index, task) in listed.iter().enumerate() {
        let name = &task.value;
        if !known().any(|known| known == name) {
            let help = if manifest.tasks.is_empty() {
                "it has none".to_owned()
            } else {
                suggest(name, known())
            };
            report.add(task.place.error(format!("the app has no task `{name}`"), help));
        } else if let Some(first) = listed[..index].iter().find(|other| other.value == *name) {
            let message = format!("the task `{name}` is listed on line {} too", first.place.line());
            report.add(task.place.error(message, "list it on one node"));
        }
    }
}

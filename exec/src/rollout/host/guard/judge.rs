//! Gathers the evidence on a release that is on trial.

use anyhow::Result;
use weavelet_wire::rollout::{Figures, NodeReport};

use crate::rollout::evidence::Evidence;
use crate::rollout::host::{Host, systemd};
use crate::rollout::state::{History, Service};
use crate::rollout::trial::Trial;

#[derive(Default)]
pub(super) struct Judge {
    /// The old release's figures on this host, as they were when the first look was taken.
    old_before: Option<[Figures; 2]>,
    evidence: Evidence,
}

fn lifetimes(reports: Vec<NodeReport>) -> Vec<(u64, Figures)> {
    reports.into_iter().map(|report| (report.incarnation, report.lifetime)).collect()
}

impl Judge {
    /// The reason to turn the release away, if there is one.
    pub(super) fn look(
        &mut self,
        host: &Host,
        trial: &Trial,
        history: Option<&History>,
    ) -> Result<Option<String>> {
        let services = systemd::services(&host.names)?;
        let of_id = |id| services.iter().filter(move |service: &&Service| Some(&service.id) == id);
        let (old, new) =
            (of_id(history.map(|history| &history.current.id)), of_id(Some(&trial.of.id)));

        let is_judged = |service: &&Service| {
            trial.of.matches(service) && !trial.restarting.contains(&service.node)
        };
        let judged: Vec<Service> = new.clone().filter(is_judged).cloned().collect();
        if let Some(failure) = host.first_unfit(&judged, trial.peers)? {
            // A restart in place may have been ordered during this look.
            let is_same = host.home.trial()?.is_some_and(|(_, now)| now == *trial);
            return Ok(is_same.then_some(failure));
        }
        let Some(mut samples) = trial.baseline.clone() else { return Ok(None) };

        // In place, old nodes call new ones. Their failures then count against the new release.
        if !trial.is_in_place {
            let before = self
                .old_before
                .get_or_insert_with(|| host.figures(old.clone()).unwrap_or_default());
            samples.extend(before.clone());
            samples.push(self.evidence.update_old(lifetimes(host.reports(old))));
        }
        let max_error_percent = trial.of.target.rollout.max_error_percent;
        Ok(self.evidence.verdict(&samples, lifetimes(host.reports(new)), max_error_percent))
    }
}

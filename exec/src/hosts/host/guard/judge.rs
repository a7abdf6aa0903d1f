//! Gathers the evidence on a release that is on trial.

use std::time::Instant;

use anyhow::Result;
use weavelet_wire::operator::rollout::Figures;

use crate::gate::evidence::{Evidence, Outlook};
use crate::hosts::host::{Host, systemd};
use crate::hosts::state::{History, Service};
use crate::hosts::trial::Trial;

#[derive(Default)]
pub(super) struct Judge {
    /// The old release's figures on this host, as they were when the first look was taken.
    old_before: Option<[Figures; 2]>,
    evidence: Evidence,
}

impl Judge {
    pub(super) fn look(
        &mut self,
        host: &Host,
        trial: &Trial,
        history: Option<&History>,
    ) -> Result<Outlook> {
        let services = systemd::services(&host.names)?;
        let of_id = |id| services.iter().filter(move |service: &&Service| Some(&service.id) == id);
        let old = of_id(history.map(|history| &history.current.id));
        let new = of_id(Some(&trial.of.id));

        let is_judged = |service: &&Service| {
            trial.of.matches(service) && !trial.restarting.contains(&service.node)
        };
        let judged: Vec<Service> = new.clone().filter(is_judged).cloned().collect();
        if let Some(failure) = host.first_unfit(&judged, trial.peers)? {
            // A restart in place may have been ordered during this look.
            let is_same = host.home.trial()?.is_some_and(|(_, now)| now == *trial);
            return Ok(if is_same { Outlook::Verdict(failure) } else { Outlook::Clear });
        }
        let mut samples = trial.baseline.clone();
        // In place, old nodes call new ones. Their failures then count against the new release.
        if let Some(samples) = samples.as_mut().filter(|_| !trial.is_in_place) {
            let before = self
                .old_before
                .get_or_insert_with(|| host.figures(old.clone()).unwrap_or_default());
            samples.extend(before.clone());
            samples.push(self.evidence.update_old(host.reports(old)));
        }
        let sightings = new.filter_map(|service| {
            let report = host.report(service).map_err(|error| error.to_string());
            (report.is_ok() || is_judged(&service))
                .then(|| (format!("node `{}`", service.node), report))
        });
        let max_error_percent = trial.of.target.rollout.max_error_percent;
        Ok(self.evidence.look(
            samples.as_deref(),
            sightings.collect(),
            max_error_percent,
            Instant::now(),
        ))
    }
}

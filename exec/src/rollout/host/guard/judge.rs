//! Gathers the evidence on a release that is on trial.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use weavelet_wire::rollout::{Figures, NodeReport};

use crate::rollout::gate::Gate;
use crate::rollout::host::{Host, systemd};
use crate::rollout::state::{History, Service};
use crate::rollout::trial::Trial;

/// The last moments, which are judged by themselves too.
const WINDOW: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Judge {
    /// The old release's figures on this host, as they were when the first look was taken.
    old_before: Option<[Figures; 2]>,
    old: Work,
    new: Work,
    /// All the new release's work, as it stood at each look of the last moments.
    looks: VecDeque<(Instant, Figures)>,
}

/// What some processes have done since they were first looked at.
#[derive(Default)]
struct Work {
    /// For each incarnation, its figures at first and now.
    processes: BTreeMap<u64, (Figures, Figures)>,
    has_looked: bool,
}

impl Work {
    fn update(&mut self, reports: Vec<NodeReport>) -> Figures {
        for NodeReport { incarnation, lifetime, .. } in reports {
            // All the work of a process that has started since counts.
            let first = || if self.has_looked { Figures::default() } else { lifetime.clone() };
            let known =
                self.processes.entry(incarnation).or_insert_with(|| (first(), Figures::default()));
            known.1 = lifetime;
        }
        self.has_looked = true;
        let mut sum = Figures::default();
        self.processes.values().for_each(|(first, now)| sum.add(&now.since(first)));
        sum
    }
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
            samples.push(self.old.update(host.reports(old)));
        }
        let (all, now) = (self.new.update(host.reports(new)), Instant::now());
        self.looks.retain(|(then, _)| now - *then <= WINDOW);
        let last = self.looks.front().map(|(_, then)| all.since(then)).unwrap_or_default();
        let gate =
            Gate { old: &samples, max_error_percent: trial.of.target.rollout.max_error_percent };
        let verdict = gate.verdict(&all, &last);
        self.looks.push_back((now, all));
        Ok(verdict)
    }
}

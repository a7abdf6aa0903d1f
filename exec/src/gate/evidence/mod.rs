//! The judge of a release on trial, on hosts and on Kubernetes. It is told the time and the nodes' reports.
//!
//! Failures prove a release bad at once. Slowness and silence may be a cold start, so they only raise a doubt.
//! A watch does not end while there is one, and a doubt that lasts is a verdict.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use weavelet_wire::operator::rollout::{Figures, NodeReport};

use super::errors::Gate;
use super::pace::Pace;

/// The last moments, which are judged by themselves too.
const WINDOW: Duration = Duration::from_secs(2);
/// How long a doubt may last.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// A node of the new release, in words, with its report or the reason why it gives none.
pub(crate) type Sighting = (String, Result<NodeReport, String>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Outlook {
    Clear,
    Doubt(String),
    Verdict(String),
}

#[derive(Default)]
pub(crate) struct Evidence {
    old: Work,
    new: Work,
    /// All the new release's work, as it stood at each look of the last moments.
    looks: VecDeque<(Instant, Figures)>,
    /// Since when some node has been silent or blocked.
    troubled_since: Option<Instant>,
    /// Since when it has been slow, with all its work before that.
    slow_since: Option<(Instant, Figures)>,
}

/// What some processes have done since they were first looked at.
#[derive(Default)]
struct Work {
    /// For each incarnation, its figures at first and now.
    processes: BTreeMap<u64, (Figures, Figures)>,
    has_looked: bool,
}

impl Work {
    fn update(&mut self, reports: impl IntoIterator<Item = NodeReport>) -> Figures {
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

impl Evidence {
    /// Gives the old release's work since the first look at it.
    pub(crate) fn update_old(&mut self, reports: Vec<NodeReport>) -> Figures {
        self.old.update(reports)
    }

    /// `old` are samples of the old release's work. A first release has none, and nothing to go back to.
    pub(crate) fn look(
        &mut self,
        old: Option<&[Figures]>,
        nodes: Vec<Sighting>,
        max_error_percent: f64,
        now: Instant,
    ) -> Outlook {
        let trouble = nodes.iter().find_map(|(node, report)| match report {
            Ok(report) => {
                (report.blocked_secs > 0).then(|| format!("{node} has all its workers blocked"))
            }
            Err(cause) => {
                Some(format!("the release cannot be judged, since {node} gives no report: {cause}"))
            }
        });
        let all = self.new.update(nodes.into_iter().filter_map(|(_, report)| report.ok()));
        // The last look stays however old it is, since looks can be far apart.
        while self.looks.len() > 1
            && self.looks.front().is_some_and(|(then, _)| now - *then > WINDOW)
        {
            self.looks.pop_front();
        }
        let before = self.looks.front().map_or(&all, |(_, then)| then).clone();
        let last = all.since(&before);
        self.looks.push_back((now, all.clone()));

        if let Some(verdict) =
            old.and_then(|old| Gate { old, max_error_percent }.verdict(&all, &last))
        {
            return Outlook::Verdict(verdict);
        }
        let old = old.unwrap_or_default();
        let complaint = Pace::of(&last, old).complaint();
        self.troubled_since = trouble.as_ref().map(|_| self.troubled_since.unwrap_or(now));
        self.slow_since =
            complaint.as_ref().map(|_| self.slow_since.take().unwrap_or((now, before)));
        if let Some((trouble, since)) = trouble.zip(self.troubled_since) {
            return if now - since < PATIENCE {
                Outlook::Doubt(trouble)
            } else {
                Outlook::Verdict(trouble)
            };
        }
        match complaint.zip(self.slow_since.as_ref()) {
            Some((complaint, (since, _))) if now - *since < PATIENCE => Outlook::Doubt(complaint),
            Some((_, (_, before))) => {
                let pace = Pace::of(&all.since(before), old);
                pace.complaint()
                    .filter(|_| pace.is_certain())
                    .map_or(Outlook::Clear, Outlook::Verdict)
            }
            None => Outlook::Clear,
        }
    }
}

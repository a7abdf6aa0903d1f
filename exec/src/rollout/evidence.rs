//! Adds up what two releases have done during a trial, and puts that to the gate.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use weavelet_wire::rollout::Figures;

use super::gate::Gate;

/// The last moments, which are judged by themselves too.
const WINDOW: Duration = Duration::from_secs(2);

/// For each process, its incarnation and its figures since it started.
type Look = Vec<(u64, Figures)>;

#[derive(Default)]
pub(crate) struct Evidence {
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
    fn update(&mut self, look: Look) -> Figures {
        for (incarnation, lifetime) in look {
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
    pub(crate) fn update_old(&mut self, look: Look) -> Figures {
        self.old.update(look)
    }

    /// The reason to turn the new release away, if there is one. `old` are samples of the old one's work.
    pub(crate) fn verdict(
        &mut self,
        old: &[Figures],
        new: Look,
        max_error_percent: f64,
    ) -> Option<String> {
        let (all, now) = (self.new.update(new), Instant::now());
        self.looks.retain(|(then, _)| now - *then <= WINDOW);
        let last = self.looks.front().map(|(_, then)| all.since(then)).unwrap_or_default();
        let verdict = Gate { old, max_error_percent }.verdict(&all, &last);
        self.looks.push_back((now, all));
        verdict
    }
}

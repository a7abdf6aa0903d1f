//! A host with no files and no processes. Each action does what its description promises.

use weaver_topology::NodeName;

use crate::hosts::order::{Action, Facts};
use crate::hosts::owner::Owner;
use crate::hosts::state::{Deployed, History, Service};
use crate::hosts::trial::{self, Trial};

#[derive(Clone, Debug, Default)]
pub(super) struct Host {
    pub(super) owner: Option<Owner>,
    pub(super) history: Option<History>,
    pub(super) trial: Option<Trial>,
    pub(super) services: Vec<Service>,
    pub(super) unfinished: bool,
}

pub(super) fn is_bad(release: &str) -> bool {
    release.starts_with("bad")
}

impl Host {
    pub(super) fn live(&self) -> Vec<String> {
        trial::live_file(self.history.as_ref(), self.trial.as_ref(), &self.services, |_| "".into())
            .ids
    }

    pub(super) fn facts(&self, name: &str) -> Facts {
        Facts {
            name: name.to_owned(),
            owner: self.owner.clone(),
            history: self.history.clone(),
            live: self.live(),
            services: self.services.iter().map(|service| (service.clone(), true)).collect(),
            unfinished: self.unfinished,
            figures: Some(Default::default()),
            ..Facts::default()
        }
    }

    /// What the guard does when the lock runs out, as it also has after a reboot.
    pub(super) fn give_up(&mut self, name: &str) {
        self.put_back(name);
        self.trial = None;
    }

    /// Returns the cause if the action fails.
    pub(super) fn take(
        &mut self,
        name: &str,
        owner: &Owner,
        action: &Action,
    ) -> Result<(), String> {
        match action {
            Action::Claim { forgets } => {
                self.history.take_if(|_| *forgets);
                self.owner = Some(owner.clone());
            }
            Action::Begin => self.unfinished = true,
            Action::Clean { .. } => self.unfinished = false,
            Action::BeginTrial(trial) => self.trial = Some(Trial::clone(trial)),
            Action::Start { of, nodes, .. } => nodes.iter().for_each(|node| self.start(of, node)),
            Action::Await { of, nodes, .. } | Action::Check { of, nodes } => {
                let is_there = |node: &NodeName| {
                    self.services.iter().any(|service| of.matches(service) && service.node == *node)
                };
                nodes.iter().all(is_there).then_some(()).ok_or("a node is not installed")?;
            }
            Action::Admit(percent) => self.open_trial()?.traffic = *percent,
            Action::Watch => {
                let trial = self.open_trial()?.clone();
                if is_bad(&trial.of.target.release)
                    && self.services.iter().any(|service| trial.of.matches(service))
                {
                    self.open_trial()?.verdict = Some("it fails".to_owned());
                    self.put_back(name);
                }
                self.open_trial()?;
            }
            Action::Withdraw => {
                self.trial.iter_mut().for_each(|trial| trial.verdict = Some("withdrawn".to_owned()))
            }
            Action::Pass(history) => {
                self.open_trial()?;
                self.history = Some(History::clone(history));
            }
            Action::Commit(history) => self.history = Some(History::clone(history)),
            Action::Retire(units) => self
                .services
                .retain(|service| !units.contains(&(service.node.clone(), service.slot))),
            Action::EndTrial => self.trial = None,
            Action::Purge => *self = Self { services: self.services.clone(), ..Self::default() },
            Action::RunTask { .. }
            | Action::AwaitTask(_)
            | Action::Unpack(_)
            | Action::Survey(_)
            | Action::RetireRendered { .. }
            | Action::AwaitRounds
            | Action::ExpectSingletons(_)
            | Action::SettleSingletons(_)
            | Action::WatchSingletons
            | Action::Leave(_) => {}
        }
        Ok(())
    }

    fn open_trial(&mut self) -> Result<&mut Trial, String> {
        let trial = self.trial.as_mut().ok_or("the trial was given up")?;
        trial.verdict.clone().map_or(Ok(trial), Err)
    }

    fn start(&mut self, of: &Deployed, node: &NodeName) {
        let is_front = node.as_str() == "front";
        self.services.retain(|service| (&service.node, service.slot) != (node, of.slot));
        self.services.push(Service {
            node: node.clone(),
            release: of.target.release.clone(),
            id: of.id.clone(),
            slot: of.slot,
            order: usize::from(!is_front),
            sockets: Vec::from_iter(is_front.then(|| "app.web.80.socket".to_owned())),
            has_singleton: false,
        });
    }

    fn put_back(&mut self, name: &str) {
        let (Some(trial), Some(history)) = (self.trial.clone(), self.history.clone()) else {
            return;
        };
        for service in trial.to_put_back(Some(&history), name, &self.services.clone()) {
            self.start(&history.current, &service.node);
        }
    }
}

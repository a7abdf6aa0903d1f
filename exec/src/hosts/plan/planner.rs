//! The steps of each kind of run.

use std::collections::BTreeSet;

use weavelet_wire::operator::rollout::Figures;
use weaver_topology::{NodeName, short_name};

use super::{Failure, Request, Step};
use crate::hosts::order::{Action, Facts, Schedules, TaskFacts, owner_of};
use crate::hosts::state::{Deployed, History, Service};
use crate::hosts::trial::Peers;
use crate::hosts::trial::Trial;

/// systemd ends a node long before this, unless `drain_timeout` is as long.
const RETIRE_MILLIS: u64 = 3_600_000;
/// How long each node that was restarted in place is watched, before the next one is.
const NODE_WATCH_MILLIS: u64 = 2000;
/// A migration may rightly take hours.
const TASK_MILLIS: u64 = 24 * 3_600_000;
const ROUND_MILLIS: u64 = 3_600_000;
/// Singletons begin only after the commit, and are watched for half of the watch, but at most this long.
const SINGLETON_WATCH_MILLIS: u64 = 5000;

pub(super) struct Planner<'a> {
    request: &'a Request,
    steps: Vec<Step>,
    /// How many of the first steps run release tasks.
    tasks: usize,
    /// What each host does after those and before anything else, in no step of its own.
    opening: Vec<(String, Action)>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(request: &'a Request) -> Self {
        Self { request, steps: Vec::new(), tasks: 0, opening: Vec::new() }
    }

    pub(super) fn finish(mut self) -> Vec<Step> {
        if let Some(first) = self.steps.get_mut(self.tasks) {
            for (host, action) in self.opening.into_iter().rev() {
                first.actions.entry(host).or_default().insert(0, action);
            }
        }
        self.steps
    }

    pub(super) fn remove(&mut self) {
        self.retire(|_, _| true);
        self.add("remove the app", 0, |_, _| vec![Action::Purge]);
    }

    /// Makes every host run what has been committed, and nothing else.
    pub(super) fn repair(&mut self, history: &History) {
        let current = &history.current;
        if self.put_in_place(current, false) {
            self.await_all(current);
        }
        let is_retired = |host: &str, service: &Service| !current.claims(host, service);
        let commits = self.catching_up(history, self.services().any(|(h, s)| is_retired(h, s)));
        self.add(format!("commit {}", current.id), 0, |host, _| {
            commits
                .iter()
                .filter(|commit| commit.0 == host)
                .map(|commit| commit.1.clone())
                .collect()
        });
        self.retire(is_retired);
        self.retire_rendered();
        let is_unfinished = self.request.facts.values().any(|facts| facts.unfinished);
        if !self.steps.is_empty() || is_unfinished || !self.request.unclaimed.is_empty() {
            self.clean_up(0);
        }
    }

    /// Tries the release that `new` commits, and then removes the old one.
    pub(super) fn replace(&mut self, old: Option<&History>, new: &History) {
        let next = &new.current;
        let request = self.request;
        if !request.is_rollback {
            self.run_release_tasks(next);
        }
        let is_in_place = old.is_some_and(|old| old.current.id == next.id);
        let trial = Trial {
            of: next.clone(),
            is_in_place,
            baseline: old.map(|_| self.baseline()),
            peers: if is_in_place { Peers::None } else { self.peers() },
            timeout_secs: request.options.ready_timeout,
            traffic: 0,
            restarting: Vec::new(),
            verdict: None,
        };
        // What an earlier run has left in the free slot goes first, unless it is this very release.
        let is_left_over = |host: &str, service: &Service| {
            let is_next = next.matches(service) && next.claims(host, service);
            !is_in_place && service.slot == next.slot && !is_next
        };
        let has_leftovers = self.services().any(|(host, service)| is_left_over(host, service));
        let begin = |(host, facts): (&String, &Facts)| {
            let mut trial = trial.clone();
            // This host's callers may always have failed more than those of the others.
            if let Some(baseline) = &mut trial.baseline {
                baseline.extend(facts.figures.iter().flatten().cloned());
            }
            (host.clone(), Action::BeginTrial(Box::new(trial)))
        };
        self.opening.extend(request.facts.iter().map(begin));
        self.opening
            .extend(old.map(|old| self.catching_up(old, has_leftovers)).unwrap_or_default());
        if let Some(old) = old {
            self.expect_singletons(&old.current, next);
        }
        if has_leftovers {
            self.add("take the listeners from what an earlier run has left", 0, |_, _| {
                vec![Action::Admit(0)]
            });
            self.retire(is_left_over);
        }

        if is_in_place {
            self.put_in_place(next, true);
            self.await_all(next);
            self.watch(format!("watch {}", next.target.release), 100, next.target.watch_millis);
        } else {
            self.try_beside(&trial);
        }
        self.add(format!("commit {}", next.id), 0, |_, _| {
            vec![Action::Pass(Box::new(new.clone()))]
        });
        self.retire(|host, service| !next.claims(host, service) && !is_left_over(host, service));
        self.retire_rendered();
        self.clean_up((next.target.watch_millis / 2).min(SINGLETON_WATCH_MILLIS));
    }

    pub(super) fn undo(
        &mut self,
        &Failure { old, candidate, may_have_passed, may_be_in_use }: &Failure<'_>,
    ) {
        if let Some(old) = old {
            if may_have_passed {
                let mut again = old.clone();
                again.current.generation = candidate.generation + 1;
                self.add(format!("commit {} again", old.current.id), 0, |_, _| {
                    vec![Action::Commit(Box::new(again.clone()))]
                });
            }
            if old.current.id == candidate.id {
                self.put_in_place(&old.current, false);
            }
        }
        if !may_be_in_use {
            let is_old = |host: &str, service: &Service| {
                old.is_some_and(|old| old.current.claims(host, service))
            };
            self.retire(|host, service| candidate.matches(service) && !is_old(host, service));
        }
        self.clean_up(0);
    }

    /// Each runs on one host of its node, once any earlier run of it has ended on every host.
    fn run_release_tasks(&mut self, next: &Deployed) {
        let all = &self.request.facts;
        let known = all.values().map(|facts| &facts.release_tasks).find(|tasks| !tasks.is_empty());
        for TaskFacts { name, node, .. } in known.into_iter().flatten() {
            if all
                .values()
                .flat_map(|facts| &facts.release_tasks)
                .any(|task| task.name == *name && task.is_done)
            {
                continue;
            }
            let hosts = all.iter().filter(|(host, _)| next.target.nodes(host).contains(node));
            let chosen = hosts
                .min_by_key(|(_, facts)| !facts.running_tasks.contains(name))
                .map(|(host, _)| &**host);
            self.add(
                format!("wait for an earlier run of the task {name}"),
                TASK_MILLIS,
                |host, facts| {
                    let is_elsewhere = Some(host) != chosen && facts.running_tasks.contains(name);
                    Vec::from_iter(is_elsewhere.then(|| Action::AwaitTask(name.clone())))
                },
            );
            self.add(format!("run the task {name}"), TASK_MILLIS, |host, _| {
                let run = || Action::RunTask { of: Box::new(next.clone()), task: name.clone() };
                Vec::from_iter((Some(host) == chosen).then(run))
            });
        }
        self.tasks = self.steps.len();
    }

    fn try_beside(&mut self, Trial { of: next, baseline, .. }: &Trial) {
        let name = format!("start {} in slot {}", next.id, next.slot);
        let request = self.request;
        let peers = self.peers();
        self.for_nodes(name, next, |nodes| {
            vec![start(request, next, &nodes), wait(next, &nodes, peers)]
        });
        if !next.target.rollout.checks.is_empty() {
            self.for_nodes("ask the checks", next, |nodes| {
                vec![Action::Check { of: Box::new(next.clone()), nodes }]
            });
        }
        // Nodes that do not answer cannot hand connections over, and a rollback must not dawdle.
        let has_steps =
            !request.is_rollback && baseline.as_ref().is_some_and(|old| !old.is_empty());
        let steps = if has_steps { &next.target.rollout.steps[..] } else { &[] };
        let millis = next.target.watch_millis / (steps.len() as u64 + 1);
        for &percent in steps.iter().chain(&[100]) {
            self.watch(
                format!("watch {} with {percent}% of new connections", next.id),
                percent,
                millis,
            );
        }
    }

    /// Brings each node to `next` in its place: at once where none is up, and otherwise in turn.
    /// Returns whether any is not there yet.
    fn put_in_place(&mut self, next: &Deployed, is_on_trial: bool) -> bool {
        let request = self.request;
        let first = self.steps.len();
        let running = |facts: &'a Facts, node: &NodeName| {
            let mut up =
                facts.services.iter().filter(|(_, is_up)| *is_up).map(|(service, _)| service);
            up.find(|service| service.slot == next.slot && service.node == *node)
        };
        let bring_up = |nodes: &[NodeName]| {
            let mut actions = vec![start(request, next, nodes), wait(next, nodes, Peers::None)];
            if is_on_trial {
                let check = Action::Check { of: Box::new(next.clone()), nodes: nodes.to_vec() };
                actions.extend([check, Action::Admit(100)]);
            }
            actions
        };
        self.add("start the nodes that are not running", self.ready_millis(), |host, facts| {
            let absent =
                next.target.nodes(host).iter().filter(|node| running(facts, node).is_none());
            let absent: Vec<NodeName> = absent.cloned().collect();
            if absent.is_empty() { Vec::new() } else { bring_up(&absent) }
        });
        for (own, facts) in &request.facts {
            let is_outdated = |node: &&NodeName| {
                running(facts, node).is_some_and(|service| !next.matches(service))
            };
            for node in next.target.nodes(own).iter().filter(is_outdated) {
                if running(facts, node).is_some_and(|service| service.has_singleton) {
                    self.await_rounds(|host| host == own);
                }
                self.add(
                    format!("restart {node} as {}", next.target.release),
                    self.ready_millis(),
                    |host, _| {
                        // Requests that need the node wait meanwhile, which would skew the figures.
                        let mut actions = Vec::from_iter(is_on_trial.then_some(Action::Admit(0)));
                        if host == own {
                            actions.extend(bring_up(std::slice::from_ref(node)));
                        }
                        actions
                    },
                );
                if is_on_trial {
                    let millis = next.target.watch_millis.min(NODE_WATCH_MILLIS);
                    self.watch(format!("watch {node} of {own}"), 100, millis);
                }
            }
        }
        self.steps.len() > first
    }

    fn await_all(&mut self, of: &Deployed) {
        let peers = self.peers();
        self.for_nodes("wait until all nodes reach their peers", of, |nodes| {
            vec![wait(of, &nodes, peers)]
        });
    }

    fn watch(&mut self, name: String, percent: u8, millis: u64) {
        self.add(name, millis, |_, _| vec![Action::Admit(percent), Action::Watch]);
    }

    /// What the hosts that have missed a commit must do.
    fn catching_up(&self, history: &History, will_retire: bool) -> Vec<(String, Action)> {
        let mut history = history.clone();
        // A host that is left out may have committed the very release that is about to be retired.
        if will_retire && !self.request.left_out.is_empty() {
            history.current.generation = self.request.generation_after(Some(&history.current));
        }
        let is_behind = |facts: &Facts| {
            facts.history.as_ref() != Some(&history)
                || facts.live != [history.current.id.to_string()]
        };
        let behind = self.request.facts.iter().filter(|(_, facts)| is_behind(facts));
        behind.map(|(host, _)| (host.clone(), Action::Commit(Box::new(history.clone())))).collect()
    }

    /// Callers go first.
    fn retire(&mut self, is_retired: impl Fn(&str, &Service) -> bool) {
        let retired: Vec<_> =
            self.services().filter(|(host, service)| is_retired(host, service)).collect();
        // A round needs the nodes that it calls. Those that were never committed have begun none.
        let is_keeper = |host: &str| {
            let facts = &self.request.facts[host];
            let is_committed = |service: &Service| {
                facts
                    .history
                    .iter()
                    .flat_map(History::all)
                    .any(|deployed| deployed.matches(service))
            };
            retired.iter().any(|&(other, service)| {
                other == host && service.has_singleton && is_committed(service)
            })
        };
        let keepers = Vec::from_iter(self.request.facts.keys().filter(|host| is_keeper(host)));
        self.await_rounds(|host| keepers.iter().any(|keeper| *keeper == host));
        for order in retired.iter().map(|(_, service)| service.order).collect::<BTreeSet<_>>() {
            let turn = retired.iter().filter(|(_, service)| service.order == order);
            let names: BTreeSet<String> =
                turn.clone().map(|(_, s)| format!("{} of {}", s.node, s.release)).collect();
            self.add(
                format!("drain {}", Vec::from_iter(names).join(", ")),
                RETIRE_MILLIS,
                |host, _| {
                    let own: Vec<_> = turn
                        .clone()
                        .filter(|entry| entry.0 == host)
                        .map(|(_, s)| (s.node.clone(), s.slot))
                        .collect();
                    if own.is_empty() { Vec::new() } else { vec![Action::Retire(own)] }
                },
            );
        }
    }

    fn retire_rendered(&mut self) {
        let is_taking_over = self.request.has_rendered_units();
        let all = &self.request.facts;
        self.await_rounds(|host| is_taking_over && !all[host].rendered.is_empty());
        // Rendered nodes take requests until they stop, and those need the nodes behind them.
        for (only_fronts, name) in
            [(true, "drain the rendered nodes with listeners"), (false, "drain the rendered units")]
        {
            self.add(name, RETIRE_MILLIS, |_, facts| {
                let has_any = is_taking_over && !facts.rendered.is_empty();
                Vec::from_iter(has_any.then_some(Action::RetireRendered { only_fronts }))
            });
        }
    }

    fn await_rounds(&mut self, is_affected: impl Fn(&str) -> bool) {
        let all = &self.request.facts;
        // With `failover`, a host may gain the lease, and its first record, after the survey.
        let may_run = |host: &str, key: &str| {
            let old = all[host].history.iter().map(|history| &history.current.target);
            let mut hosts = old.flat_map(|target| target.hosts_of(owner_of(key)));
            is_affected(host)
                && (all[host].schedules.contains_key(key) || hosts.any(|other| other == host))
        };
        let mut keys = BTreeSet::from_iter(all.values().flat_map(|facts| facts.schedules.keys()));
        keys.retain(|key| all.keys().any(|host| may_run(host, key)));
        let names = Vec::from_iter(keys.iter().map(|key| short_name(key))).join(", ");
        self.add(
            format!("let any round of {names} finish, for up to an hour"),
            ROUND_MILLIS,
            |host, _| {
                let has_any = keys.iter().any(|key| may_run(host, key));
                Vec::from_iter(has_any.then_some(Action::AwaitRounds))
            },
        );
    }

    /// A singleton that changes its host waits on the new one until it has stopped on the old.
    fn expect_singletons(&mut self, old: &Deployed, next: &Deployed) {
        let keepers =
            self.services().filter(|(_, service)| service.has_singleton && old.matches(service));
        // The record does not say which components are the singletons, and waiting does not touch the others.
        let names =
            keepers.filter_map(|(_, service)| old.target.components.get(&service.node)).flatten();
        let names = BTreeSet::from_iter(names);
        for host in self.request.facts.keys() {
            let has = |deployed: &Deployed, name| {
                deployed.target.hosts_of(name).any(|other| other == host)
            };
            // On one host it may have no lease, while its holder and its last record are on another.
            let gives_up_failover = |name| {
                old.target.hosts_of(name).count() > 1 && next.target.hosts_of(name).count() == 1
            };
            let arriving = names
                .iter()
                .filter(|name| has(next, name) && (!has(old, name) || gives_up_failover(name)));
            let arriving = Vec::from_iter(arriving.map(|&name| name.clone()));
            if !arriving.is_empty() {
                self.opening.push((host.clone(), Action::ExpectSingletons(arriving)));
            }
        }
    }

    fn clean_up(&mut self, singleton_millis: u64) {
        let spare = self.request.options.spare_releases.into();
        let is_expecting = |host: &String| {
            let mut opening = self.opening.iter();
            !self.request.facts[host].arriving.is_empty()
                || opening.any(|(other, action)| {
                    other == host && matches!(action, Action::ExpectSingletons(_))
                })
        };
        let expecting = Vec::from_iter(self.request.facts.keys().filter(|host| is_expecting(host)));
        if !expecting.is_empty() {
            self.add("fetch the records of the schedules that move", 0, |_, _| {
                vec![Action::Survey(None)]
            });
        }
        let ending = |host: &str| {
            let is_expecting = expecting.iter().any(|other| *other == host);
            let settle = is_expecting.then(|| Action::SettleSingletons(Schedules::new()));
            Vec::from_iter(settle.into_iter().chain([Action::EndTrial]))
        };
        // Until that has gone well, every host keeps what the old release needs.
        let is_watched =
            singleton_millis > 0 && self.request.facts.values().any(|facts| facts.wants_singletons);
        if is_watched {
            self.add("watch the singletons begin", singleton_millis, |host, _| {
                [ending(host), vec![Action::WatchSingletons]].concat()
            });
        }
        self.add("clean up", 0, |host, _| {
            let ending = if is_watched { Vec::new() } else { ending(host) };
            [ending, vec![Action::Clean { spare }]].concat()
        });
    }

    /// The old release's figures, summed over the hosts.
    fn baseline(&self) -> Vec<Figures> {
        let samples = self.request.facts.values().filter_map(|facts| facts.figures.clone());
        let sum = samples.reduce(|mut sum, figures| {
            sum.iter_mut().zip(&figures).for_each(|(sum, figures)| sum.add(figures));
            sum
        });
        sum.map(Vec::from).unwrap_or_default()
    }

    fn peers(&self) -> Peers {
        if self.request.left_out.is_empty() { Peers::All } else { Peers::Enough }
    }

    fn ready_millis(&self) -> u64 {
        1000 * self.request.options.ready_timeout
    }

    fn services(&self) -> impl Iterator<Item = (&'a str, &'a Service)> + use<'a> {
        self.request.facts.iter().flat_map(|(host, facts)| {
            facts.services.iter().map(move |(service, _)| (&**host, service))
        })
    }

    /// A step for the hosts that have nodes of `of`.
    fn for_nodes(
        &mut self,
        name: impl Into<String>,
        of: &Deployed,
        actions: impl Fn(Vec<NodeName>) -> Vec<Action>,
    ) {
        self.add(name, self.ready_millis(), |host, _| match of.target.nodes(host) {
            [] => Vec::new(),
            nodes => actions(nodes.to_vec()),
        });
    }

    /// Adds a step, unless no host has anything to do in it.
    fn add(
        &mut self,
        name: impl Into<String>,
        millis: u64,
        actions: impl Fn(&str, &'a Facts) -> Vec<Action>,
    ) {
        let all =
            self.request.facts.iter().map(|(host, facts)| (host.clone(), actions(host, facts)));
        let step = Step {
            name: name.into(),
            actions: all.filter(|(_, actions)| !actions.is_empty()).collect(),
            millis,
        };
        if !step.actions.is_empty() {
            self.steps.push(step);
        }
    }
}

fn start(request: &Request, of: &Deployed, nodes: &[NodeName]) -> Action {
    Action::Start {
        of: Box::new(of.clone()),
        nodes: nodes.to_vec(),
        timeout_secs: request.options.ready_timeout,
    }
}

fn wait(of: &Deployed, nodes: &[NodeName], peers: Peers) -> Action {
    Action::Await { of: Box::new(of.clone()), nodes: nodes.to_vec(), peers }
}

//! Runs the real plans on model hosts, and stops the controller or a host between any two actions.

mod host;
mod neighbours;

use std::collections::{BTreeMap, BTreeSet};

use weaver_topology::Rollout;

use super::execution::{Execution, Reply};
use super::order::{Action, Answer, committed};
use super::owner::Owner;
use super::plan::{self, Request};
use super::state::Placement;
use crate::gate::{Options, Strategy};
use host::{Host, is_bad};

const HOSTS: [&str; 3] = ["a", "b", "c"];
const LAYOUTS: [[&[&str]; 3]; 4] = [
    [&["front"], &["front", "back"], &["back"]],
    [&["front", "back"], &["front", "back"], &["front", "back"]],
    [&["front"], &["back"], &[]],
    [&["back"], &[], &["front"]],
];

fn placement(release: &str, layout: usize) -> Placement {
    let hosts = HOSTS.iter().zip(LAYOUTS[layout]).filter(|(_, nodes)| !nodes.is_empty());
    let hosts = hosts.map(|(host, nodes)| {
        (host.to_string(), nodes.iter().map(|node| node.parse().unwrap()).collect())
    });
    Placement {
        release: release.to_owned(),
        topology_id: "v".parse().unwrap(),
        authority: String::new(),
        watch_millis: 0,
        hosts: hosts.collect(),
        logins: BTreeMap::new(),
        components: BTreeMap::new(),
        is_plain_text: false,
        rollout: Rollout { steps: vec![10], ..Rollout::default() },
    }
}

fn owner(topology: &str) -> Owner {
    Owner {
        app: "app".to_owned(),
        environment: None,
        topology: Some(topology.to_owned()),
        components: BTreeSet::new(),
    }
}

/// What may happen before any action of a host, or before its answer.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    ControllerStops,
    HostIsLost,
    ActionFails,
    /// Some host has had no order for too long.
    LockRunsOut(usize),
    Interrupt,
}

#[derive(Clone, Default)]
struct World {
    hosts: BTreeMap<String, Host>,
    /// Hosts that were left out of a run. Nothing can keep their releases whole until they catch up.
    behind: BTreeSet<String>,
    now: u64,
    log: Vec<String>,
}

impl World {
    fn deployed() -> Self {
        let mut world = Self {
            hosts: HOSTS.map(|name| (name.to_owned(), Host::default())).into(),
            ..Self::default()
        };
        assert!(world.calm(Some(placement("first", 0))));
        assert!(world.calm(Some(placement("old", 0))));
        world
    }

    fn calm(&mut self, target: Option<Placement>) -> bool {
        self.run(target, Strategy::Atomic, None, || None)
    }

    /// Without a target, it rolls back. Returns whether the run has succeeded.
    fn run(
        &mut self,
        target: Option<Placement>,
        strategy: Strategy,
        left_out: Option<&str>,
        mut fault: impl FnMut() -> Option<Fault>,
    ) -> bool {
        self.now += 100;
        for name in HOSTS {
            self.hosts.get_mut(name).unwrap().give_up(name);
            self.check();
        }
        let present = self.hosts.iter().filter(|(name, _)| Some(name.as_str()) != left_out);
        let facts = present.map(|(name, host)| (name.clone(), host.facts(name))).collect();
        let is_rollback = target.is_none();
        let left_out = BTreeSet::from_iter(left_out.map(str::to_owned));
        let target = target.or_else(|| plan::rollback_target(&facts, None).ok());
        let Some(target) =
            target.filter(|target| plan::check_rest_can_serve(target, &left_out).is_ok())
        else {
            return false;
        };
        self.log.push(format!(
            "== {} {:?}, without {left_out:?}, rollback: {is_rollback}",
            target.release, target.hosts
        ));
        self.behind.extend(left_out.clone());
        let options = Options { strategy, ..Options::default() };
        let request = Request {
            target: Some(target),
            is_rollback,
            options,
            facts,
            unclaimed: BTreeMap::new(),
            left_out,
            now: self.now,
        };
        let plan = plan::plan(&request).unwrap();
        let mut execution = Execution::new(request, plan);
        while let Some(orders) = execution.orders(0, u64::MAX) {
            let mut replies = BTreeMap::new();
            // Hosts work at once, so any may be the first.
            let mut all = Vec::from_iter(orders.actions);
            let first = (self.now / 100) as usize % all.len().max(1);
            all.rotate_left(first);
            for (name, actions) in all {
                self.log.push(format!("{name}: {}", orders.name));
                let Some(reply) = self.obey(&name, &actions, &mut execution, &mut fault) else {
                    return false;
                };
                replies.insert(name, reply);
            }
            execution.absorb(replies);
        }
        execution.failure().is_none()
    }

    /// `None` if the controller has stopped.
    fn obey(
        &mut self,
        name: &str,
        actions: &[Action],
        execution: &mut Execution,
        fault: &mut impl FnMut() -> Option<Fault>,
    ) -> Option<Reply> {
        for action in actions.iter().map(Some).chain([None]) {
            let fault = fault();
            self.log.extend(fault.map(|fault| format!("  {fault:?}")));
            match fault {
                Some(Fault::ControllerStops) => return None,
                Some(Fault::HostIsLost) => return Some(Err("lost".to_owned())),
                Some(Fault::ActionFails) => return Some(Ok(Answer::Failed("failed".to_owned()))),
                Some(Fault::LockRunsOut(host)) => {
                    self.hosts.get_mut(HOSTS[host]).unwrap().give_up(HOSTS[host])
                }
                Some(Fault::Interrupt) => execution.interrupt(),
                None => {}
            }
            let taken = action.map(|action| {
                self.hosts.get_mut(name).unwrap().take(name, &owner("topology.toml"), action)
            });
            self.check();
            if let Some(Err(cause)) = taken {
                return Some(Ok(Answer::Failed(cause)));
            }
        }
        let facts =
            actions.contains(&Action::Survey(None)).then(|| Box::new(self.hosts[name].facts(name)));
        Some(Ok(Answer::Done { actions: actions.len(), facts }))
    }

    /// What must hold at every moment.
    fn check(&self) {
        let all = self.hosts.values().flat_map(|host| &host.services);
        for (name, host) in &self.hosts {
            let Some(current) = host.history.as_ref().map(|history| &history.current) else {
                continue;
            };
            assert!(
                !is_bad(&current.target.release),
                "{name} has committed a bad release\n{}",
                self.log.join("\n")
            );
            if self.behind.contains(name) {
                continue;
            }
            let fronts = host.services.iter().filter(|service| {
                service.order == 0 && host.live().contains(&service.id.to_string())
            });
            for front in fronts.clone() {
                let is_whole = all.clone().any(|other| other.order == 1 && other.id == front.id);
                assert!(
                    is_whole,
                    "{name} serves with {}, which is not whole\n{}",
                    front.id,
                    self.log.join("\n")
                );
            }
            let has_listener =
                current.target.nodes(name).iter().any(|node| node.as_str() == "front");
            assert!(
                !has_listener || fronts.count() > 0,
                "nobody accepts on {name}\n{}",
                self.log.join("\n")
            );
        }
    }

    /// Asserts that all hosts run this release and nothing else, and that a next run has no steps.
    #[track_caller]
    fn assert_settled(&self, release: &str) {
        let (facts, log) = (
            BTreeMap::from_iter(
                self.hosts.iter().map(|(name, host)| (name.clone(), host.facts(name))),
            ),
            self.log.join("\n"),
        );
        let current = committed(facts.values()).unwrap().current.clone();
        assert_eq!(current.target.release, release, "{log}");
        for (name, host) in &self.hosts {
            let is_exact = host.services.len() == current.target.nodes(name).len()
                && host
                    .services
                    .iter()
                    .all(|service| current.matches(service) && current.claims(name, service));
            assert!(
                is_exact && host.trial.is_none() && host.live() == [current.id.to_string()],
                "{name}: {host:?}\n{log}"
            );
        }
        let request = Request {
            target: Some(current.target),
            is_rollback: false,
            options: Options::default(),
            facts,
            unclaimed: BTreeMap::new(),
            left_out: BTreeSet::new(),
            now: 0,
        };
        assert!(plan::plan(&request).unwrap().steps.is_empty(), "{log}");
    }

    /// The worlds that come of a run with this fault at each moment in turn.
    fn with_fault_anywhere(
        &self,
        target: Option<Placement>,
        strategy: Strategy,
        fault: Fault,
    ) -> Vec<Self> {
        let attempt = |moment: usize| {
            let mut world = self.clone();
            let mut moments = 0..;
            world.run(target.clone(), strategy, None, || {
                (moments.next() == Some(moment)).then_some(fault)
            });
            (moments.start > moment).then_some(world)
        };
        (0..).map_while(attempt).collect()
    }
}

#[test]
fn one_fault_at_any_moment_keeps_the_listeners_whole_and_any_next_run_puts_it_right() {
    let faults = [
        Fault::ControllerStops,
        Fault::HostIsLost,
        Fault::ActionFails,
        Fault::LockRunsOut(0),
        Fault::Interrupt,
    ];
    let mut worlds = 0;
    for (layout, strategy) in [0, 3]
        .into_iter()
        .flat_map(|layout| [(layout, Strategy::Atomic), (layout, Strategy::Rolling)])
    {
        let new = placement("new", layout);
        for world in faults.iter().flat_map(|&fault| {
            World::deployed().with_fault_anywhere(Some(new.clone()), strategy, fault)
        }) {
            for target in [&new, &placement("old", 0), &placement("next", 2)] {
                let mut world = world.clone();
                assert!(world.calm(Some(target.clone())), "{}", world.log.join("\n"));
                world.assert_settled(&target.release);
            }
            worlds += 1;
        }
    }
    assert!(worlds > 1000, "{worlds}");
}

#[test]
fn a_rollback_undoes_a_rollout_that_was_cut_off_and_finishes_a_rollback_that_was() {
    let has_new = |world: &World| {
        world.hosts.values().flat_map(|host| &host.services).any(|service| service.release == "new")
    };
    let cut_off = World::deployed().with_fault_anywhere(
        Some(placement("new", 3)),
        Strategy::Atomic,
        Fault::ControllerStops,
    );
    for mut world in cut_off.into_iter().filter(has_new) {
        world.calm(None);
        world.assert_settled("old");
    }
    for mut world in
        World::deployed().with_fault_anywhere(None, Strategy::Atomic, Fault::ControllerStops)
    {
        world.calm(None);
        world.assert_settled("first");
    }
}

#[test]
fn a_commit_that_only_a_left_out_host_has_seen_does_not_outlive_a_rollback() {
    let new = Some(placement("new", 3));
    for world in
        World::deployed().with_fault_anywhere(new, Strategy::Atomic, Fault::ControllerStops)
    {
        for left_out in HOSTS {
            let mut world = world.clone();
            world.run(None, Strategy::Atomic, Some(left_out), || None);
            assert!(world.calm(Some(placement("last", 1))), "{}", world.log.join("\n"));
            world.assert_settled("last");
        }
    }
}

#[test]
fn any_runs_with_any_faults_keep_the_listeners_whole_and_commit_no_bad_release() {
    let seeds = std::env::var("WEAVER_MODEL_SEEDS").map_or(1000, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = World::deployed();
        world.log = vec![format!("seed {seed}")];
        for _ in 0..6 {
            let n = random.usize(..8);
            let target = (random.u8(..4) > 0)
                .then(|| placement(&format!("{}{n}", if n < 6 { "good" } else { "bad" }), n % 4));
            let strategy = if random.u8(..4) == 0 { Strategy::Rolling } else { Strategy::Atomic };
            let left_out = HOSTS.get(random.usize(..12)).copied();
            let faults = [
                Fault::ControllerStops,
                Fault::HostIsLost,
                Fault::ActionFails,
                Fault::Interrupt,
                Fault::LockRunsOut(random.usize(..3)),
            ];
            if world.run(target, strategy, left_out, || faults.get(random.usize(..200)).copied())
                && left_out.is_none()
            {
                world.behind.clear();
            }
        }
        assert!(world.calm(Some(placement("last", 1))), "{}", world.log.join("\n"));
        world.assert_settled("last");
    }
}

//! Two deployments of one app with no `environment`, whose topologies name the same and neighbouring
//! hosts, and an inventory that has them all. No run may stop a node of the other.

use std::collections::{BTreeMap, BTreeSet};

use super::host::Host;
use super::{owner, placement};
use crate::gate::Options;
use crate::hosts::execution::Execution;
use crate::hosts::order::{Action, Answer, Facts};
use crate::hosts::owner::{Identity, Owner, Standing};
use crate::hosts::plan::{self, Request};
use crate::hosts::state::{Placement, Service};

const HOSTS: [&str; 4] = ["a", "b", "c", "d"];
const DEPLOYMENTS: [&str; 2] = ["production", "staging"];

#[derive(Clone, Debug)]
enum Goal {
    Deploy,
    Rollback,
    Remove,
}

#[derive(Clone)]
struct World {
    hosts: BTreeMap<String, Host>,
    now: u64,
    log: Vec<String>,
}

impl World {
    fn new() -> Self {
        let hosts = HOSTS.map(|name| (name.to_owned(), Host::default()));
        Self { hosts: hosts.into(), now: 0, log: Vec::new() }
    }

    /// Every service that is not `deployment`'s, with its host and what that host has committed.
    fn others(&self, deployment: &str) -> Vec<String> {
        let of_host = |(name, host): (&String, &Host)| {
            let is_other = |service: &&Service| !service.release.starts_with(deployment);
            let live = host.history.as_ref().map(|history| &history.current.id);
            let others = host.services.iter().filter(is_other);
            Vec::from_iter(others.map(|service| format!("{name}: {service:?}, with {live:?} live")))
        };
        self.hosts.iter().flat_map(of_host).collect()
    }

    /// A run whose topology names `named`, and whose controller stops after so many `actions`. Returns
    /// whether it has succeeded.
    fn run(&mut self, deployment: &str, named: &[&str], goal: &Goal, actions: usize) -> bool {
        self.now += 100;
        self.log.push(format!("{goal:?} {deployment} on {named:?}, for {actions} actions"));
        let before = self.others(deployment);
        let has_succeeded = self.try_to_run(deployment, named, goal, actions).is_some();
        // The lock runs out before the next run.
        self.hosts.iter_mut().for_each(|(name, host)| host.give_up(name));
        assert_eq!(self.others(deployment), before, "{}", self.log.join("\n"));
        has_succeeded
    }

    fn try_to_run(
        &mut self,
        deployment: &str,
        named: &[&str],
        goal: &Goal,
        mut actions: usize,
    ) -> Option<()> {
        let identity = Identity {
            owner: owner(&format!("{deployment}.toml")),
            topology_id: deployment.parse().ok(),
            listeners: BTreeMap::new(),
            ports: BTreeSet::new(),
            adopts: false,
        };
        let survey = |name: &String, host: &Host| {
            let unrecorded = host.history.as_ref().map(|_| Owner { topology: None, ..owner("") });
            Facts { owner: host.owner.clone().or(unrecorded), ..host.facts(name) }
        };
        let surveyed =
            self.hosts.iter().map(|(name, host)| (name.clone(), survey(name, host))).collect();
        let is_deploy = matches!(goal, Goal::Deploy);
        let division = identity.divide(surveyed, is_deploy, |host| named.contains(&host));
        if division.foreign.keys().any(|host| named.contains(&host.as_str())) {
            return None;
        }
        let nodes = || vec!["front".parse().unwrap(), "back".parse().unwrap()];
        let target = match goal {
            Goal::Deploy => Some(Placement {
                topology_id: deployment.parse().unwrap(),
                hosts: named.iter().map(|host| (host.to_string(), nodes())).collect(),
                ..placement(&format!("{deployment}{}", self.now), 0)
            }),
            Goal::Rollback => Some(plan::rollback_target(&division.own, None).ok()?),
            Goal::Remove => None,
        };
        if target
            .iter()
            .flat_map(|target| target.hosts.keys())
            .any(|host| !division.own.contains_key(host))
        {
            return None;
        }
        let request = Request {
            target,
            is_rollback: matches!(goal, Goal::Rollback),
            options: Options::default(),
            facts: division.own,
            unclaimed: division.unclaimed,
            left_out: BTreeSet::new(),
            now: self.now,
        };
        let plan = plan::plan(&request).unwrap();
        let mut execution = Execution::new(request, plan);
        while let Some(orders) = execution.orders(0, u64::MAX) {
            let mut replies = BTreeMap::new();
            for (name, order) in orders.actions {
                let host = self.hosts.get_mut(&name).unwrap();
                for action in &order {
                    actions = actions.checked_sub(1)?;
                    host.take(&name, &identity.owner, action).unwrap();
                }
                let facts =
                    order.contains(&Action::Survey(None)).then(|| Box::new(survey(&name, host)));
                replies.insert(name, Ok(Answer::Done { actions: order.len(), facts }));
            }
            execution.absorb(replies);
        }
        Some(())
    }

    /// As hosts were before they recorded whose they are.
    fn without_records(mut self) -> Self {
        self.hosts.values_mut().for_each(|host| host.owner = None);
        self
    }

    fn hosts_of(&self, deployment: &str) -> Vec<&str> {
        let runs_it = |host: &Host| {
            host.services.iter().any(|service| service.release.starts_with(deployment))
        };
        self.hosts.iter().filter(|(_, host)| runs_it(host)).map(|(name, _)| name.as_str()).collect()
    }
}

const WHOLE: usize = usize::MAX;

fn side_by_side() -> World {
    let mut world = World::new();
    assert!(world.run("production", &["a", "b"], &Goal::Deploy, WHOLE));
    assert!(world.run("staging", &["c", "d"], &Goal::Deploy, WHOLE));
    world
}

#[test]
fn a_host_goes_from_one_deployment_to_the_other_once_it_is_retired() {
    for mut world in [side_by_side(), side_by_side().without_records()] {
        assert!(!world.run("production", &["a", "b", "c"], &Goal::Deploy, WHOLE));
        assert!(world.run("staging", &["d"], &Goal::Deploy, WHOLE));
        assert!(world.run("production", &["a", "b", "c"], &Goal::Deploy, WHOLE));
        // Staging's history still tells of that host.
        assert!(!world.run("staging", &["d"], &Goal::Rollback, WHOLE));
        assert!(world.run("staging", &["d"], &Goal::Deploy, WHOLE));
        assert_eq!(
            [world.hosts_of("production"), world.hosts_of("staging")],
            [&["a", "b", "c"][..], &["d"]]
        );
        assert!(world.run("staging", &["d"], &Goal::Remove, WHOLE));
        assert_eq!(
            [world.hosts_of("production"), world.hosts_of("staging")],
            [&["a", "b", "c"][..], &[]]
        );
    }
}

#[test]
fn adopting_takes_one_deployment_and_never_joins_two() {
    let world = side_by_side();
    let surveyed =
        || world.hosts.iter().map(|(name, host)| (name.clone(), host.facts(name))).collect();
    let identity = |file| Identity {
        owner: owner(file),
        topology_id: None,
        listeners: BTreeMap::new(),
        ports: BTreeSet::new(),
        adopts: true,
    };
    let renamed = identity("live.toml").divide(surveyed(), true, |host| host == "a");
    assert_eq!(
        Vec::from_iter(renamed.unclaimed),
        ["a", "b"].map(|host| (host.to_owned(), Standing::Adopted))
    );
    let grown = identity("production.toml").divide(surveyed(), true, |host| host != "d");
    assert_eq!(Vec::from_iter(grown.foreign.keys()), ["c", "d"]);
}

#[test]
fn no_run_stops_a_node_of_the_other_deployment() {
    let seeds = std::env::var("WEAVER_MODEL_SEEDS").map_or(1000, |seeds| seeds.parse().unwrap());
    let mut successes = 0;
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world =
            if random.bool() { side_by_side() } else { side_by_side().without_records() };
        world.log = vec![format!("seed {seed}")];
        for _ in 0..12 {
            let deployment = DEPLOYMENTS[random.usize(..2)];
            let first = random.usize(..4);
            let named = &HOSTS[first..random.usize(first + 1..=4)];
            let goal = [Goal::Deploy, Goal::Deploy, Goal::Deploy, Goal::Rollback, Goal::Remove]
                [random.usize(..5)]
            .clone();
            let actions = if random.u8(..3) == 0 { random.usize(..40) } else { WHOLE };
            successes += u64::from(world.run(deployment, named, &goal, actions));
        }
    }
    assert!(successes > 2 * seeds, "{successes}");
}

#[test]
fn a_topology_with_ports_of_its_own_is_another_deployment_whatever_its_name_and_its_id() {
    for world in [side_by_side(), side_by_side().without_records()] {
        for (ports, own) in [([7000, 81], 0), ([9000, 81], 2)] {
            let identity = Identity {
                owner: owner("production.toml"),
                topology_id: "production".parse().ok(),
                listeners: BTreeMap::new(),
                ports: ports.into(),
                adopts: false,
            };
            let survey = |(name, host): (&String, &Host)| {
                let owner = host.owner.clone().or(Some(Owner { topology: None, ..owner("") }));
                (name.clone(), Facts { owner, ports: [9000].into(), ..host.facts(name) })
            };
            let division =
                identity.divide(world.hosts.iter().map(survey).collect(), true, |host| host == "b");
            assert_eq!(division.own.len(), own, "{ports:?}");
        }
    }
}

//! Runs plans on a model of the hosts, and cuts them off at every point.

use super::*;

type Hosts = BTreeMap<String, Facts>;

fn target(release: &str, placement: &[(&str, &str)]) -> Placement {
    let mut hosts: BTreeMap<String, Vec<NodeName>> = BTreeMap::new();
    for (host, node) in placement {
        hosts.entry((*host).to_owned()).or_default().push(node.parse().unwrap());
    }
    Placement {
        release: release.to_owned(),
        topology_id: "v1".parse().unwrap(),
        authority: String::new(),
        watch_millis: 4000,
        hosts,
    }
}

fn old() -> Placement {
    target("old", &[("h1", "front"), ("h2", "back")])
}

fn moved() -> Placement {
    target("new", &[("h1", "front"), ("h3", "back")])
}

fn steps(hosts: &Hosts, goal: Goal, strategy: Strategy, target: Option<Placement>) -> Vec<Step> {
    plan(&Request {
        goal,
        strategy,
        target,
        facts: hosts.clone(),
        timeout_secs: 1,
        spare_releases: 0,
    })
    .unwrap()
    .steps
}

fn take(host: &str, facts: &mut Facts, action: &Action) {
    facts.unfinished = !matches!(action, Action::Clean { .. });
    match action {
        Action::Start { of, only } => {
            for node in
                of.nodes(host).iter().filter(|node| only.as_ref().is_none_or(|only| only == *node))
            {
                facts
                    .services
                    .retain(|(service, _)| (service.slot, &service.node) != (of.slot, node));
                let (release, order) =
                    (of.target.release.clone(), usize::from(node.as_str() == "back"));
                facts.releases.push(release.clone());
                facts.services.push((
                    Service {
                        node: node.clone(),
                        release,
                        id: of.id.clone(),
                        slot: of.slot,
                        order,
                        sockets: vec![],
                        has_singleton: false,
                    },
                    true,
                ));
            }
        }
        Action::Switch { to, .. }
        | Action::Clean { keep: Some(History { current: to, .. }), .. } => {
            facts.live = vec![to.id.to_string()]
        }
        Action::Commit(history) => facts.history = Some(history.clone()),
        Action::Retire { keep, order } => {
            facts.services.retain(|(s, _)| {
                s.order != *order || keep.as_ref().is_some_and(|keep| keep.claims(host, s))
            });
        }
        Action::Purge => *facts = Facts::default(),
        Action::Await { .. } | Action::Watch { .. } | Action::Clean { .. } => {}
    }
}

/// Takes the first `limit` of the hosts' parts in `steps`. Returns whether that was all.
fn run(hosts: &mut Hosts, steps: &[Step], limit: usize) -> bool {
    let parts: Vec<_> = steps
        .iter()
        .flat_map(|step| step.hosts.iter().map(move |host| (host, &step.action)))
        .collect();
    for &(host, action) in parts.iter().take(limit) {
        let was_serving = is_serving(hosts);
        take(host, hosts.get_mut(host).unwrap(), action);
        assert!(!was_serving || is_serving(hosts), "{action:?} on {host} ended the service");
    }
    parts.len() <= limit
}

/// Whether the front that accepts on h1 has a back of its own id.
fn is_serving(hosts: &Hosts) -> bool {
    let runs = |node: &str, id: &String| {
        hosts
            .values()
            .flat_map(|f| &f.services)
            .any(|(s, _)| s.node.as_str() == node && s.id.as_str() == id)
    };
    hosts["h1"].live.iter().any(|id| runs("front", id) && runs("back", id))
}

fn running(hosts: &Hosts) -> Vec<String> {
    hosts
        .iter()
        .flat_map(|(host, facts)| {
            facts.services.iter().map(move |(s, _)| format!("{host} {} {}", s.node, s.release))
        })
        .collect()
}

fn deployed() -> Hosts {
    let mut hosts: Hosts =
        ["h1", "h2", "h3"].map(|host| (host.to_owned(), Facts::default())).into();
    let first = steps(&hosts, Goal::Deploy, Strategy::Atomic, Some(old()));
    run(&mut hosts, &first, usize::MAX);
    assert!(is_serving(&hosts));
    hosts
}

#[test]
fn a_run_cut_off_anywhere_is_put_right_by_any_next_run() {
    let third = target("third", &[("h1", "front"), ("h1", "back")]);
    let nexts = [
        (moved(), ["h1 front new", "h3 back new"]),
        (old(), ["h1 front old", "h2 back old"]),
        (third, ["h1 front third", "h1 back third"]),
    ];
    for strategy in [Strategy::Atomic, Strategy::Rolling] {
        for (next, expected) in &nexts {
            for cut in 0.. {
                let mut hosts = deployed();
                let first = steps(&hosts, Goal::Deploy, strategy, Some(moved()));
                let was_whole = run(&mut hosts, &first, cut);
                let second = steps(&hosts, Goal::Deploy, strategy, Some(next.clone()));
                run(&mut hosts, &second, usize::MAX);
                let (mut running, mut expected) = (running(&hosts), expected.to_vec());
                running.sort();
                expected.sort_unstable();
                assert_eq!(running, expected, "cut after {cut}");
                assert!(
                    steps(&hosts, Goal::Deploy, strategy, Some(next.clone())).is_empty(),
                    "cut after {cut}"
                );
                if was_whole {
                    break;
                }
            }
        }
    }
}

#[test]
fn the_old_release_goes_last_and_callers_first() {
    let names: Vec<String> = steps(&deployed(), Goal::Deploy, Strategy::Atomic, Some(moved()))
        .into_iter()
        .map(|step| format!("{} @{}", step.name, step.hosts.join(",")))
        .collect();
    let expected = [
        "start v1-new in slot b @h1,h3",
        "wait until all nodes are ready and reach their peers @h1,h3",
        "give the listeners to v1-new @h1,h3",
        "watch v1-new (4s to go) @h1,h3",
        "watch v1-new (1s to go) @h1,h3",
        "commit v1-new @h1,h2,h3",
        "drain the retired nodes at depth 0 @h1",
        "drain the retired nodes at depth 1 @h2",
        "watch the singletons, which have only now begun to run @h1,h3",
        "clean up @h1,h2,h3",
    ];
    assert_eq!(names, expected);
}

/// The hosts after a run that was cut off, for each place at which it can be.
fn cut_off(before: &Hosts, steps: &[Step]) -> Vec<Hosts> {
    let parts = steps.iter().map(|step| step.hosts.len()).sum();
    let cut = |limit| {
        let mut hosts = before.clone();
        run(&mut hosts, steps, limit);
        hosts
    };
    (1..parts).map(cut).collect()
}

fn reach(hosts: &mut Hosts, goal: Goal, target: Option<Placement>) -> Vec<String> {
    let steps = steps(hosts, goal, Strategy::Atomic, target);
    run(hosts, &steps, usize::MAX);
    running(hosts)
}

const OLD: [&str; 2] = ["h1 front old", "h2 back old"];

#[test]
fn a_rollback_returns_to_the_old_release_wherever_a_rollout_was_cut_off() {
    let rollout = steps(&deployed(), Goal::Deploy, Strategy::Atomic, Some(moved()));
    for (cut, mut hosts) in cut_off(&deployed(), &rollout).into_iter().enumerate() {
        if hosts.values().flat_map(|facts| &facts.history).all(|history| history.previous.is_none())
        {
            assert_eq!(reach(&mut hosts.clone(), Goal::Restore, None), OLD, "cut at {cut}");
        }
        assert_eq!(reach(&mut hosts, Goal::Rollback, None), OLD, "cut at {cut}");
    }
}

#[test]
fn a_rollback_that_was_cut_off_is_finished_by_the_next() {
    let mut before = deployed();
    reach(&mut before, Goal::Deploy, Some(moved()));
    let rollback = steps(&before, Goal::Rollback, Strategy::Atomic, None);
    for (cut, mut hosts) in cut_off(&before, &rollback).into_iter().enumerate() {
        assert_eq!(reach(&mut hosts, Goal::Rollback, None), OLD, "cut at {cut}");
    }
}

#[test]
fn a_restore_keeps_what_serves_on_a_host_that_was_renamed() {
    let mut hosts = deployed();
    let renamed = hosts.remove("h2").unwrap();
    hosts.insert("web2".to_owned(), renamed);
    assert_eq!(reach(&mut hosts, Goal::Restore, None), ["h1 front old", "web2 back old"]);
}

#[test]
fn a_rolling_upgrade_goes_on_only_past_the_nodes_that_it_has_seen_ready() {
    let (mut hosts, new) = (deployed(), Some(Placement { release: "new".to_owned(), ..old() }));
    let first = steps(&hosts, Goal::Deploy, Strategy::Rolling, new.clone());
    run(&mut hosts, &first, 1);
    let second = steps(&hosts, Goal::Deploy, Strategy::Rolling, new);
    assert_eq!([&second[0].name, &second[1].name], ["wait for front on h1", "restart back on h2"]);
}

//! Which components may move where, and which moves save most.

use weaver_topology::{ComponentId, Deployment, Report};

use crate::fleet::traffic::Traffic;

/// A move that saves less, in per cent of all CPU, is not worth a deploy.
const LEAST_PERCENT: f64 = 2.0;

type Placement = Vec<Vec<ComponentId>>;

#[derive(Clone)]
pub(crate) struct Move {
    pub(crate) components: Vec<ComponentId>,
    pub(crate) from: usize,
    pub(crate) to: usize,
    /// What it saves.
    pub(crate) cores: f64,
}

/// A [`Flow`](crate::fleet::traffic::Flow) with its names resolved.
struct Calls {
    node: usize,
    caller: ComponentId,
    callee: ComponentId,
    cores: f64,
}

pub(crate) struct Planner<'a> {
    deployment: &'a Deployment,
    groups: Vec<Vec<ComponentId>>,
    calls: Vec<Calls>,
    least_cores: f64,
    pub(crate) placement: Placement,
    pub(crate) moves: Vec<Move>,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(deployment: &'a Deployment, traffic: &Traffic) -> Self {
        let Deployment { config, topology, manifest, placement } = deployment;
        let calls = traffic.flows.iter().filter_map(|flow| {
            let [caller, callee] =
                [&flow.caller, &flow.component].map(|name| manifest.find(name).ok());
            Some(Calls {
                node: topology.find_node(&flow.node).ok()?,
                caller: caller?,
                callee: callee?,
                cores: flow.cores,
            })
        });
        Self {
            deployment,
            groups: config.check(manifest, &mut Report::default()),
            calls: calls.collect(),
            least_cores: traffic.cores * LEAST_PERCENT / 100.0,
            placement: placement.clone(),
            moves: Vec::new(),
        }
    }

    pub(crate) fn nodes(&self) -> usize {
        self.placement.iter().filter(|hosted| !hosted.is_empty()).count()
    }

    /// Merges nodes until only `wanted` are left, or none can be merged. Then it makes the moves that are
    /// worth it, and that leave as many.
    pub(crate) fn plan(&mut self, wanted: Option<usize>) {
        let wanted = wanted.unwrap_or(0);
        let is_merger = |planner: &Self, step: &Move| {
            step.components.len() == planner.placement[step.from].len()
        };
        while wanted > 0 && self.nodes() > wanted && self.take_best(is_merger) {}
        while self.take_best(|planner, step| {
            step.cores > planner.least_cores
                && (planner.nodes() > wanted || !is_merger(planner, step))
        }) {}
    }

    fn take_best(&mut self, is_wanted: impl Fn(&Self, &Move) -> bool) -> bool {
        let before = self.cost(&self.placement);
        let mut best = None::<Move>;
        for (from, hosted) in
            self.placement.iter().enumerate().filter(|(_, hosted)| !hosted.is_empty())
        {
            let group = |id: &ComponentId| {
                let tied = self.groups.iter().find(|group| group.contains(id));
                Vec::from_iter(
                    hosted
                        .iter()
                        .copied()
                        .filter(|other| other == id || tied.is_some_and(|all| all.contains(other))),
                )
            };
            for components in hosted.iter().map(group).chain([hosted.clone()]) {
                for to in (0..self.placement.len())
                    .filter(|&to| to != from && !self.placement[to].is_empty())
                {
                    let mut step = Move { components: components.clone(), from, to, cores: 0.0 };
                    if components.iter().all(|&id| self.may_move(id, from, to)) {
                        step.cores = before - self.cost(&self.after(&step));
                        if is_wanted(self, &step)
                            && best.as_ref().is_none_or(|best| step.cores > best.cores)
                        {
                            best = Some(step);
                        }
                    }
                }
            }
        }
        best.map(|step| {
            self.placement = self.after(&step);
            self.moves.push(step);
        })
        .is_some()
    }

    fn after(&self, Move { components, from, to, .. }: &Move) -> Placement {
        let mut placement = self.placement.clone();
        placement[*from].retain(|id| !components.contains(id));
        placement[*to].extend(components);
        placement
    }

    /// The cost of the calls that would be remote.
    fn cost(&self, placement: &Placement) -> f64 {
        let is_remote = |Calls { node, caller, callee, .. }: &&Calls| {
            let mut nodes = [&placement[*node]].into_iter().chain(placement);
            nodes
                .find(|hosted| hosted.contains(caller))
                .is_some_and(|hosted| !hosted.contains(callee))
        };
        self.calls.iter().filter(is_remote).map(|calls| calls.cores).sum()
    }

    fn may_move(&self, id: ComponentId, from: usize, to: usize) -> bool {
        let Deployment { topology, manifest, .. } = self.deployment;
        let component = &manifest.components[id];
        let old = &topology.nodes[from];
        let new = &topology.nodes[to];
        let replicas = |node: usize| {
            let own = &topology.nodes[node];
            let kube = &topology.nodes[node].kube;
            kube.autoscale
                .map(|scale| scale.max)
                .or(kube.replicas)
                .map_or(own.replicas(), |pods| pods as usize)
        };
        let has_tasks =
            (0..manifest.tasks.len()).any(|task| self.deployment.node_of_task(task) == from);
        let is_fixed = !component.listeners.is_empty()
            || component.is_main()
            || self.deployment.hosts_of(id).count() > 1
            || has_tasks
            || old.env != new.env;
        // The state directory belongs to a host, or to a claim. Only DNS knows the hosts of some nodes.
        let keeps_its_place = old.hosts == new.hosts
            && !old.hosts.is_empty()
            && replicas(from) == replicas(to)
            && old.kube.volumes.is_empty();
        let is_routed =
            |id: ComponentId| manifest.components[id].methods.iter().any(|method| method.routed);
        let needs_its_place = component.singleton || !component.is_stateless || is_routed(id);
        // A local replica takes every key.
        let spoils_routing = |caller: ComponentId, callee: ComponentId| {
            let has_fellows = replicas(to) > 1 || self.deployment.hosts_of(callee).count() > 1;
            is_routed(callee)
                && has_fellows
                && manifest.components[caller]
                    .dependencies
                    .iter()
                    .any(|dependency| dependency.component == callee)
        };
        !is_fixed
            && replicas(to) >= replicas(from)
            && (keeps_its_place || !needs_its_place)
            && !self.placement[to]
                .iter()
                .any(|&other| spoils_routing(other, id) || spoils_routing(id, other))
    }
}

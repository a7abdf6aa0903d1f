//! The replicas of one run, and its history.

mod leases;
mod network;

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};
use weaver_topology::{ComponentId, LeaseKeeper, Plan};

use super::schedule::{Conditions, PLANNED_ATTEMPTS, Sickness};
use crate::base::context::{Scope, TraceContext};
use crate::base::watched::Watched;
use crate::call::{Edge, InterfaceId};
use crate::node::{Node, Setup};
use crate::test_kit::blueprint::Built;
use crate::{Error, Result};
use leases::SimulatedLeases;
use network::SimulatedNetwork;

pub(super) struct Cluster {
    pub(super) built: Built,
    replicas_each: usize,
    pub(super) replicas: Watched<Vec<SimulatedReplica>>,
    /// The conditions that are left: for calls of no operation, then for each one that has begun.
    conditions: Mutex<Vec<VecDeque<Conditions>>>,
    /// Since when events are noted, if they are.
    recording: Mutex<Option<Instant>>,
    history: Mutex<Vec<String>>,
    leases: SimulatedLeases,
    pub(super) state_dir: TempDir,
}

pub(super) struct SimulatedReplica {
    pub(super) component: ComponentId,
    /// Its number among those of its component.
    pub(super) number: usize,
    /// `None` while it is down or starting.
    pub(super) node: Option<Arc<Node>>,
    pub(super) sickness: Option<Sickness>,
}

impl Cluster {
    pub(super) fn new(built: Built, replicas_each: usize) -> Result<Arc<Self>> {
        let (replicas, recording, history) = Default::default();
        let conditions = Mutex::new(vec![VecDeque::new()]);
        let state_dir = tempfile::tempdir()?;
        Ok(Arc::new(Self {
            built,
            replicas_each,
            replicas,
            conditions,
            recording,
            history,
            leases: SimulatedLeases::default(),
            state_dir,
        }))
    }

    pub(super) fn record(&self, on: bool) {
        *self.recording.lock() = on.then(Instant::now);
    }

    /// Returns the history.
    pub(super) fn close(&self) -> Vec<String> {
        self.replicas.change(Vec::clear);
        std::mem::take(&mut self.history.lock())
    }

    pub(super) fn note(&self, event: impl Display) {
        if let Some(since) = *self.recording.lock() {
            self.history.lock().push(format!("{:>5}ms {event}", since.elapsed().as_millis()));
        }
    }

    /// Sets the conditions of calls that belong to no operation.
    pub(super) fn set_background(&self, conditions: Vec<Conditions>) {
        self.conditions.lock()[0] = conditions.into();
    }

    /// The scope for an operation. Its number travels as the id of a trace, to find its conditions by.
    pub(super) fn operation(&self, name: String, conditions: Vec<Conditions>) -> Scope {
        let mut all = self.conditions.lock();
        let number = all.len();
        all.push(conditions.into());
        self.note(format_args!("#{number} begins: {name}"));
        let mut scope = Scope::default();
        scope.baggage.trace = Some(TraceContext {
            trace_id: (number as u128).to_be_bytes(),
            span_id: 1,
            sampled: false,
        });
        scope
    }

    pub(super) async fn edge(
        self: &Arc<Self>,
        interface: InterfaceId,
        instance: &str,
    ) -> Result<Arc<Edge>> {
        let id = self.built.find(interface, instance)?;
        for component in self.built.closure(id) {
            let recipe = &self.built.assembly.parts[component].recipe;
            let count = if recipe.singleton && !recipe.failover { 1 } else { self.replicas_each };
            let running = self
                .replicas
                .read(|all| all.iter().filter(|replica| replica.component == component).count());
            for number in running..count {
                let node = Some(self.boot(component).await?);
                self.replicas.change(|all| {
                    all.push(SimulatedReplica { component, number, node, sickness: None })
                });
            }
        }
        self.node(None).edge(id).ok_or_else(|| Error::msg("the component is on no node"))
    }

    fn node(self: &Arc<Self>, component: Option<ComponentId>) -> Arc<Node> {
        let plan = Plan {
            leases: Some(LeaseKeeper::Platform),
            ..self.built.plan_apart(component, &[].into())
        };
        let network = Arc::new(SimulatedNetwork(Arc::downgrade(self)));
        Node::new(Setup::plain(
            &self.built.assembly,
            &self.built.settings,
            plan,
            network,
            self.state_dir.path(),
        ))
    }

    async fn boot(self: &Arc<Self>, component: ComponentId) -> Result<Arc<Node>> {
        let node = self.node(Some(component));
        if let Some(part) = node.graph.part(component).filter(|part| part.tenure.is_some()) {
            node.spawner.spawn(
                Arc::clone(&node).keep_lease(Arc::clone(part), self.leases.store(component)),
            );
            node.spawner.spawn(Self::follow_lease(Arc::downgrade(self), Arc::clone(&node)));
        }
        node.start().await.inspect_err(|_| node.abandon()).map(|()| node)
    }

    /// Has the calls that wait for a holder look again whenever the state of `node` changes.
    async fn follow_lease(cluster: Weak<Self>, node: Arc<Node>) {
        loop {
            node.progress.changed_since(node.progress.version()).await;
            cluster.upgrade().inspect(|cluster| cluster.replicas.change(|_| ()));
        }
    }

    pub(super) async fn restart(self: &Arc<Self>, which: u64, down: Duration) -> Result<()> {
        let crashed = self.replicas.change(|all| {
            let index = (which as usize).checked_rem(all.len())?;
            Some((index, all[index].component, all[index].number, all[index].node.take()?))
        });
        let Some((index, component, number, node)) = crashed else { return Ok(()) };
        node.abandon();
        self.note(format_args!("replica {number} of {} crashes", node.graph.label(component)));
        sleep(down).await;
        // A fault may fail a `start`, and a supervisor would then try again.
        let mut booted = self.boot(component).await;
        for _ in 0..PLANNED_ATTEMPTS {
            if booted.is_err() {
                booted = self.boot(component).await;
            }
        }
        let node = booted?;
        self.note(format_args!("replica {number} of {} is back", node.graph.label(component)));
        self.replicas.change(|all| all[index].node = Some(node));
        Ok(())
    }

    pub(super) async fn sicken(&self, which: u64, sickness: Sickness, time: Duration) {
        let set = |sickness, words| {
            let replica = self.replicas.change(|all| {
                let index = (which as usize).checked_rem(all.len())?;
                all[index].sickness = sickness;
                Some((all[index].number, &self.built.assembly.parts[all[index].component].label))
            });
            replica.inspect(|(number, label)| {
                self.note(format_args!("replica {number} of {label} {words}"))
            });
        };
        set(
            Some(sickness),
            match sickness {
                Sickness::Slow => "turns slow",
                Sickness::Failing => "begins to fail",
                Sickness::Hung => "hangs",
            },
        );
        sleep(time).await;
        set(None, "recovers");
    }

    /// The faults of the next attempt of an operation.
    pub(super) fn next_conditions(&self, op: usize) -> Conditions {
        self.conditions.lock().get_mut(op).and_then(VecDeque::pop_front).unwrap_or_default()
    }
}

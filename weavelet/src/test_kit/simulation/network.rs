//! Replicas, and a network between them that does as the schedule says.
//!
//! Only the [`Transport`] is simulated. Stubs, the codec, the policy, deadlines, interceptors and
//! the lifecycle are those of production.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};
use weavelet_wire::control::Unreachable;
use weavelet_wire::handshake::State;
use weaver_topology::ComponentId;

use super::schedule::{Conditions, Fault, PLANNED_ATTEMPTS};
use crate::base::context::TraceContext;
use crate::base::context::{Baggage, Scope};
use crate::base::watched::Watched;
use crate::call::{Attempt, Callee, Edge, Incoming, Transport};
use crate::call::{InterfaceId, Reply};
use crate::node::{EXTERNAL, Network, Node, Setup};
use crate::policy::{AttemptError, Candidate, Refusal, RoutingId, choose};
use crate::test_kit::blueprint::Built;
use crate::{Error, RemoteError, Result};

pub(super) struct Cluster {
    built: Built,
    replicas_each: usize,
    replicas: Watched<Vec<SimulatedReplica>>,
    /// The conditions that are left: for calls of no operation, then for each one that has begun.
    conditions: Mutex<Vec<VecDeque<Conditions>>>,
    /// Since when events are noted, if they are.
    recording: Mutex<Option<Instant>>,
    history: Mutex<Vec<String>>,
    state_dir: TempDir,
}

struct SimulatedReplica {
    component: ComponentId,
    /// Its number among those of its component.
    number: usize,
    /// `None` while it is down or starting.
    node: Option<Arc<Node>>,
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

    fn note(&self, event: impl Display) {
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
            let count = if self.built.assembly.parts[component].recipe.singleton {
                1
            } else {
                self.replicas_each
            };
            let running = self
                .replicas
                .read(|all| all.iter().filter(|replica| replica.component == component).count());
            for number in running..count {
                let node = Some(self.boot(component).await?);
                self.replicas.change(|all| all.push(SimulatedReplica { component, number, node }));
            }
        }
        self.node(None).edge(id).ok_or_else(|| Error::msg("the component is on no node"))
    }

    fn node(self: &Arc<Self>, component: Option<ComponentId>) -> Arc<Node> {
        let (plan, network) = (
            self.built.plan_apart(component, &[].into()),
            Arc::new(SimulatedNetwork(Arc::downgrade(self))),
        );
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
        node.start().await.map(|()| node)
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

    async fn attempt(
        self: Arc<Self>,
        component: ComponentId,
        attempt: &Attempt,
    ) -> Result<Bytes, AttemptError> {
        let baggage = Baggage::decode(&attempt.baggage).unwrap_or_default();
        let op = baggage.trace.map_or(0, |trace| u128::from_be_bytes(trace.trace_id) as usize);
        let planned =
            self.conditions.lock().get_mut(op).and_then(VecDeque::pop_front).unwrap_or_default();
        let (number, node) =
            self.replicas.wait(|all| pick(all, component, attempt, planned.choice_seed)).await;
        let spec = &self.built.assembly.parts[component].methods()[attempt.method];
        let call =
            format!("#{op}   {}.{} on replica {number}", node.graph.label(component), spec.name);
        let lost = |what: &str| {
            self.note(format_args!("{call}: {what}"));
            AttemptError::Lost("the simulated connection broke".to_owned())
        };
        let [there, back] = planned.delay_millis.map(Duration::from_millis);
        if planned.fault == Some(Fault::Refused) {
            self.note(format_args!("{call}: refused"));
            return Err(AttemptError::NotStarted);
        }
        attempt.mark_sent();
        if planned.fault == Some(Fault::RequestLost) {
            return Err(lost("the request is lost"));
        }

        let caller = usize::from(attempt.caller);
        let caller = if caller < self.built.assembly.manifest.components.len() {
            node.graph.label(caller)
        } else {
            EXTERNAL
        };
        let Attempt { method, deadline, .. } = *attempt;
        let incoming =
            Incoming { caller, method, spec, deadline, baggage, payload: attempt.payload.clone() };
        let part = node.graph.part(component).ok_or_else(|| lost("its replica is gone"))?;
        let callee = Arc::clone(&part.callee);
        let task =
            node.tasks.spawn(Arc::clone(&self).deliver(callee, incoming, there, call.clone()));
        let served = match planned.fault {
            Some(Fault::Straggles) => {
                return Err(lost("the connection breaks, with the request on its way"));
            }
            _ if spec.no_retry => task.await,
            _ => tokio_util::task::AbortOnDropHandle::new(task).await,
        };
        let served = match served.ok().flatten() {
            Some(Ok(served)) => served,
            Some(Err(Refusal::Overloaded(limit))) => {
                self.note(format_args!("{call}: shed"));
                let cause = format!("replica {number} {limit}");
                return Err(AttemptError::Shed { replica: node.incarnation.id, cause });
            }
            Some(Err(Refusal::NotServing(_))) | None => return Err(lost("its replica is gone")),
        };
        sleep(back).await;
        match served {
            _ if planned.fault == Some(Fault::ReplyLost) => Err(lost("the reply is lost")),
            Ok(reply) => Ok(reply.bytes),
            Err(error) => Err(AttemptError::Final(error)),
        }
    }

    async fn deliver(
        self: Arc<Self>,
        callee: Arc<Callee>,
        incoming: Incoming,
        delay: Duration,
        call: String,
    ) -> Result<Result<Reply, RemoteError>, Refusal> {
        sleep(delay).await;
        let ((in_flight, _permit), spec) = (callee.admit(incoming.payload.len())?, incoming.spec);
        let served = incoming.serve(&in_flight).await;
        let json = |reply: &Reply| (spec.returns.to_json)(&reply.bytes).unwrap_or_default();
        self.note(match &served {
            Ok(reply) => format!(
                "{call}: returns {}({:.80})",
                if reply.is_error { "Err" } else { "Ok" },
                json(reply)
            ),
            Err(error) => format!("{call}: fails: {error}"),
        });
        Ok(served)
    }
}

fn pick(
    all: &[SimulatedReplica],
    component: ComponentId,
    attempt: &Attempt,
    choice_seed: u64,
) -> Option<(usize, Arc<Node>)> {
    let mut up = all
        .iter()
        .filter(|replica| replica.component == component)
        .filter_map(|r| Some((r.number, r.node.as_ref()?)));
    let candidates = up.clone().map(|(number, node)| Candidate {
        state: node.graph.part(component).map_or(State::Starting, |part| part.state()),
        load: 0,
        id: RoutingId { announced: number as u64, address: 0 },
        avoided: attempt.avoid == Some(node.incarnation.id),
    });
    let mut random = fastrand::Rng::with_seed(choice_seed);
    up.nth(choose(candidates, attempt.key, || random.u64(..))?)
        .map(|(number, node)| (number, Arc::clone(node)))
}

struct SimulatedNetwork(Weak<Cluster>);

impl Network for SimulatedNetwork {
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>> {
        Some(Arc::new(SimulatedTransport(Weak::clone(&self.0), component)))
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        Vec::new()
    }
}

struct SimulatedTransport(Weak<Cluster>, ComponentId);

impl Transport for SimulatedTransport {
    fn attempt<'a>(&'a self, attempt: &'a Attempt) -> BoxFuture<'a, Result<Bytes, AttemptError>> {
        let over = || AttemptError::Lost("the simulation is over".to_owned());
        Box::pin(async move { self.0.upgrade().ok_or_else(over)?.attempt(self.1, attempt).await })
    }

    fn why_unavailable(&self) -> String {
        "all are down".to_owned()
    }
}

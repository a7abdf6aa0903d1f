//! Replicas, and a network between them that does as the schedule says.
//!
//! Only the [`Transport`] is simulated. Stubs, the codec, retries, deadlines, interceptors and the
//! lifecycle are those of production.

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

use super::schedule::{FATES, Fate, Fault};
use crate::call::{Attempt, Edge, Failure, Incoming, Transport};
use crate::context::{Baggage, Scope};
use crate::interface::{InterfaceId, Reply};
use crate::node::{EXTERNAL, Network, Node, Setup};
use crate::peers::{Candidate, choose};
use crate::testing::Built;
use crate::trace::TraceContext;
use crate::watched::Watched;
use crate::{Error, RemoteError, Result};

pub(super) struct Cluster {
    built: Built,
    replicas_each: usize,
    replicas: Watched<Vec<Replica>>,
    /// The fates that are left: for calls of no operation, then for each one that has begun.
    fates: Mutex<Vec<VecDeque<Fate>>>,
    /// Since when events are noted, if they are.
    recording: Mutex<Option<Instant>>,
    history: Mutex<Vec<String>>,
    state_dir: TempDir,
}

struct Replica {
    component: ComponentId,
    /// Its number among those of its component.
    seat: usize,
    /// `None` while it is down or starting.
    node: Option<Arc<Node>>,
}

impl Cluster {
    pub(super) fn new(built: Built, replicas_each: usize) -> Result<Arc<Self>> {
        let (replicas, recording, history) = Default::default();
        let fates = Mutex::new(vec![VecDeque::new()]);
        let state_dir = tempfile::tempdir()?;
        Ok(Arc::new(Self { built, replicas_each, replicas, fates, recording, history, state_dir }))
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

    /// Sets the fates of calls that belong to no operation.
    pub(super) fn set_background(&self, fates: Vec<Fate>) {
        self.fates.lock()[0] = fates.into();
    }

    /// The scope for an operation. Its number travels as the id of a trace, to find its fates by.
    pub(super) fn operation(&self, name: String, fates: Vec<Fate>) -> Scope {
        let mut all = self.fates.lock();
        let number = all.len();
        all.push(fates.into());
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
            for seat in running..count {
                let node = Some(self.boot(component).await?);
                self.replicas.change(|all| all.push(Replica { component, seat, node }));
            }
        }
        self.node(None).edge(None, id).ok_or_else(|| Error::msg("the component is on no node"))
    }

    fn node(self: &Arc<Self>, component: Option<ComponentId>) -> Arc<Node> {
        let (plan, network) =
            (self.built.plan_apart(component, &[].into()), Arc::new(Wire(Arc::downgrade(self))));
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
            Some((index, all[index].component, all[index].seat, all[index].node.take()?))
        });
        let Some((index, component, seat, node)) = crashed else { return Ok(()) };
        node.abandon();
        self.note(format_args!("replica {seat} of {} crashes", node.label(component)));
        sleep(down).await;
        // A fault may fail a `start`, and a supervisor would then try again.
        let mut booted = self.boot(component).await;
        for _ in 0..FATES {
            if booted.is_err() {
                booted = self.boot(component).await;
            }
        }
        let node = booted?;
        self.note(format_args!("replica {seat} of {} is back", node.label(component)));
        self.replicas.change(|all| all[index].node = Some(node));
        Ok(())
    }

    async fn attempt(
        self: Arc<Self>,
        component: ComponentId,
        attempt: &Attempt,
    ) -> Result<Bytes, Failure> {
        let baggage = Baggage::decode(&attempt.baggage).unwrap_or_default();
        let op = baggage.trace.map_or(0, |trace| u128::from_be_bytes(trace.trace_id) as usize);
        let fate = self.fates.lock().get_mut(op).and_then(VecDeque::pop_front).unwrap_or_default();
        let (seat, node) =
            self.replicas.wait(|all| pick(all, component, attempt.key, fate.luck)).await;
        let spec = &self.built.assembly.parts[component].methods()[attempt.method];
        let call = format!("#{op}   {}.{} on replica {seat}", node.label(component), spec.name);
        let lost = |what: &str| {
            self.note(format_args!("{call}: {what}"));
            Failure::Lost("the simulated connection broke".to_owned())
        };
        let [there, back] = fate.delay_millis.map(Duration::from_millis);
        if fate.fault == Some(Fault::Refused) {
            self.note(format_args!("{call}: refused"));
            return Err(Failure::NotStarted);
        }
        attempt.mark_sent();
        if fate.fault == Some(Fault::RequestLost) {
            return Err(lost("the request is lost"));
        }

        let caller = usize::from(attempt.caller);
        let caller = if caller < self.built.assembly.manifest.components.len() {
            node.label(caller)
        } else {
            EXTERNAL
        };
        let Attempt { method, deadline, .. } = *attempt;
        let incoming =
            Incoming { caller, method, spec, deadline, baggage, payload: attempt.payload.clone() };
        let task =
            node.spawn(Arc::clone(&self).deliver(Arc::clone(&node), incoming, there, call.clone()));
        let served = match fate.fault {
            Some(Fault::Straggles) => {
                return Err(lost("the connection breaks, with the request on its way"));
            }
            _ if spec.no_retry => task.await,
            _ => tokio_util::task::AbortOnDropHandle::new(task).await,
        };
        let served = served.ok().flatten().flatten().ok_or_else(|| lost("its replica is gone"))?;
        sleep(back).await;
        match served {
            _ if fate.fault == Some(Fault::ReplyLost) => Err(lost("the reply is lost")),
            Ok(reply) => Ok(reply.bytes),
            Err(error) => Err(Failure::Final(error)),
        }
    }

    async fn deliver(
        self: Arc<Self>,
        node: Arc<Node>,
        incoming: Incoming,
        delay: Duration,
        call: String,
    ) -> Option<Result<Reply, RemoteError>> {
        sleep(delay).await;
        let (busy, spec) = (node.components().next()?.admit()?, incoming.spec);
        let served = incoming.serve(&busy).await;
        let json = |reply: &Reply| (spec.returns.to_json)(&reply.bytes).unwrap_or_default();
        self.note(match &served {
            Ok(reply) => format!(
                "{call}: returns {}({:.80})",
                if reply.is_error { "Err" } else { "Ok" },
                json(reply)
            ),
            Err(error) => format!("{call}: fails: {error}"),
        });
        Some(served)
    }
}

fn pick(
    all: &[Replica],
    component: ComponentId,
    key: Option<u64>,
    luck: u64,
) -> Option<(usize, Arc<Node>)> {
    let mut up = all
        .iter()
        .filter(|replica| replica.component == component)
        .filter_map(|r| Some((r.seat, r.node.as_ref()?)));
    let candidates = up.clone().map(|(seat, node)| Candidate {
        state: node.unit(component).map_or(State::Starting, |unit| unit.state()),
        load: 0,
        seat: (seat as u64, 0),
        shunned: false,
    });
    let mut random = fastrand::Rng::with_seed(luck);
    up.nth(choose(candidates, key, || random.u64(..))?).map(|(seat, node)| (seat, Arc::clone(node)))
}

struct Wire(Weak<Cluster>);

impl Network for Wire {
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>> {
        Some(Arc::new(Route(Weak::clone(&self.0), component)))
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        Vec::new()
    }
}

struct Route(Weak<Cluster>, ComponentId);

impl Transport for Route {
    fn attempt<'a>(&'a self, attempt: &'a Attempt) -> BoxFuture<'a, Result<Bytes, Failure>> {
        let over = || Failure::Lost("the simulation is over".to_owned());
        Box::pin(async move { self.0.upgrade().ok_or_else(over)?.attempt(self.1, attempt).await })
    }

    fn obstacle(&self) -> String {
        "all are down".to_owned()
    }
}

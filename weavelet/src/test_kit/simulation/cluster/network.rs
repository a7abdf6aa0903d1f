//! A network between the replicas that does as the schedule says.
//!
//! Only the [`Transport`] is simulated. Stubs, the codec, the policy, deadlines, interceptors and
//! the lifecycle are those of production.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use weavelet_wire::codec::Decoder;
use weavelet_wire::operator::control::Unreachable;
use weavelet_wire::peer::handshake::State;
use weaver_topology::ComponentId;

use super::{Cluster, SimulatedReplica};
use crate::base::context::Baggage;
use crate::call::{Attempt, Callee, Incoming, Pinned, Place, Reply, Returned, Transport};
use crate::node::{EXTERNAL, Network, Node};
use crate::policy::{
    Allowance, AttemptError, Balancer, Candidate, Change, Refusal, RoutingId, Sample,
};
use crate::test_kit::simulation::schedule::{Conditions, Fault, Sickness};
use crate::test_kit::simulation::streams;
use crate::{RemoteError, RemoteErrorKind};

/// How much longer a slow replica takes, or a call that its caller has lost.
const SLOWNESS: Duration = Duration::from_millis(500);

pub(super) struct SimulatedNetwork(pub(super) Weak<Cluster>);

impl Network for SimulatedNetwork {
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>> {
        let methods = self.0.upgrade()?.built.assembly.parts[component].methods().len();
        Some(Arc::new(SimulatedTransport {
            cluster: Weak::clone(&self.0),
            component,
            only: None,
            balancer: Mutex::new(Balancer::new(methods)),
        }))
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        Vec::new()
    }
}

struct SimulatedTransport {
    cluster: Weak<Cluster>,
    component: ComponentId,
    /// The incarnation of the one replica that it may call, if it is pinned.
    only: Option<u64>,
    /// It knows the replicas by their numbers.
    balancer: Mutex<Balancer>,
}

/// One attempt, on its way to the replica that was chosen.
struct Journey {
    cluster: Arc<Cluster>,
    number: u64,
    node: Arc<Node>,
    sickness: Option<Sickness>,
    conditions: Conditions,
    /// What the history calls it.
    label: String,
}

impl Transport for SimulatedTransport {
    fn attempt<'a>(
        &'a self,
        attempt: &'a Attempt,
    ) -> BoxFuture<'a, Result<Returned, AttemptError>> {
        Box::pin(async move {
            let cluster = self
                .cluster
                .upgrade()
                .ok_or_else(|| AttemptError::Lost("the simulation is over".to_owned()))?;
            let baggage = Baggage::decode(&attempt.baggage).unwrap_or_default();
            let op = baggage.trace.map_or(0, |trace| u128::from_be_bytes(trace.trace_id) as usize);
            let conditions = cluster.next_conditions(op);
            let pick = |all: &Vec<_>| self.pick(all, attempt, conditions.choice_seed);
            let (number, node, sickness) = match self.only {
                None => cluster.replicas.wait(pick).await,
                Some(_) => cluster.replicas.read(pick).ok_or_else(|| {
                    AttemptError::Final(RemoteError::refused(
                        RemoteErrorKind::Unavailable,
                        "the replica is gone",
                    ))
                })?,
            };
            let part = &cluster.built.assembly.parts[self.component];
            let component = node.graph.label(self.component);
            let record = |sample: &Sample| match self.balancer.lock().record(sample) {
                Some(Change::Ejected(_)) => {
                    cluster.note(format_args!("a caller ejects replica {number} of {component}"))
                }
                Some(Change::Returned) => cluster
                    .note(format_args!("a caller takes replica {number} of {component} back")),
                None => {}
            };
            let label = format!(
                "#{op}   {component}.{} on replica {number}",
                part.methods()[attempt.demand.method].name
            );
            // Sickness spares the calls of a `start`, which nothing would try again for long enough.
            let journey = Journey {
                cluster: Arc::clone(&cluster),
                number,
                node,
                sickness: sickness.filter(|_| op > 0),
                conditions,
                label,
            };
            attempt
                .observed(number, Arc::new(journey).make(self.component, attempt, baggage), record)
                .await
        })
    }

    fn replicas(self: Arc<Self>) -> Vec<Pinned> {
        let pin = |node: &Arc<Node>| -> Option<Pinned> {
            let methods = node.graph.part(self.component)?.callee.methods.len();
            let cluster = Weak::clone(&self.cluster);
            let only = Some(node.incarnation.id);
            let pinned = Self {
                cluster,
                component: self.component,
                only,
                balancer: Mutex::new(Balancer::new(methods)),
            };
            Some((
                Place { node: node.graph.plan.node.to_string(), address: None },
                Arc::new(pinned),
            ))
        };
        let Some(cluster) = self.cluster.upgrade() else { return Vec::new() };
        cluster
            .replicas
            .read(|all| all.iter().filter_map(|replica| pin(replica.node.as_ref()?)).collect())
    }

    fn has_healthy_replica(&self) -> bool {
        false
    }

    fn why_unavailable(&self) -> String {
        "all are down".to_owned()
    }
}

impl SimulatedTransport {
    fn pick(
        &self,
        all: &[SimulatedReplica],
        attempt: &Attempt,
        seed: u64,
    ) -> Option<(u64, Arc<Node>, Option<Sickness>)> {
        let mut balancer = self.balancer.lock();
        let now = Instant::now().into_std();
        let own = all.iter().filter(|replica| replica.component == self.component);
        own.clone().for_each(|replica| balancer.join(replica.number as u64, now));
        let mut up = own.filter_map(|replica| {
            let is_allowed =
                |node: &&Arc<Node>| self.only.is_none_or(|id| id == node.incarnation.id);
            Some((
                replica.number as u64,
                replica.node.as_ref().filter(is_allowed)?,
                replica.sickness,
            ))
        });
        let candidates = up.clone().map(|(number, node, _)| Candidate {
            replica: number,
            state: node.graph.part(self.component).map_or(State::Starting, |part| part.state()),
            load: 0,
            id: RoutingId { announced: number, address: 0 },
            preference: Default::default(),
        });
        let mut random = fastrand::Rng::with_seed(seed);
        let (number, node, sickness) =
            up.nth(balancer.choose(candidates, attempt.demand, now, || random.f64())?)?;
        Some((number, Arc::clone(node), sickness))
    }
}

impl Journey {
    fn note(&self, what: impl std::fmt::Display) {
        self.cluster.note(format_args!("{}: {what}", self.label));
    }

    fn lost(&self, what: &str) -> AttemptError {
        self.note(what);
        AttemptError::Lost("the simulated connection broke".to_owned())
    }

    async fn make(
        self: Arc<Self>,
        component: ComponentId,
        attempt: &Attempt,
        baggage: Baggage,
    ) -> Result<Returned, AttemptError> {
        let graph = &self.node.graph;
        let fault = self.conditions.fault;
        if fault == Some(Fault::Refused) {
            self.note("refused");
            return Err(AttemptError::NotStarted);
        }
        attempt.mark_sent();
        if fault == Some(Fault::RequestLost) {
            return Err(self.lost("the request is lost"));
        }

        let callee = Arc::clone(
            &graph.part(component).ok_or_else(|| self.lost("its replica is gone"))?.callee,
        );
        let caller = usize::from(attempt.caller);
        let method = attempt.demand.method;
        let caller = if caller < graph.assembly.manifest.components.len() {
            graph.label(caller)
        } else {
            EXTERNAL
        };
        let spec = &callee.methods[method];
        let upload = attempt.upload.as_ref().and_then(|upload| upload.handle());
        let upload =
            upload.map(|upload| streams::argument(upload, fault == Some(Fault::ReplyLost)));
        let incoming =
            Incoming { caller, method, spec, baggage, payload: attempt.payload.clone(), upload };
        let allowance = Allowance {
            deadline: attempt.deadline.into_std(),
            total: attempt.deadline - Instant::now(),
        };
        let task = self.node.spawner.spawn(Arc::clone(&self).deliver(callee, incoming, allowance));
        let served = match fault {
            Some(Fault::Straggles) => {
                return Err(self.lost("the connection breaks, with the request on its way"));
            }
            _ if spec.no_retry => task.await,
            _ => tokio_util::task::AbortOnDropHandle::new(task).await,
        };
        let served = match served.ok().flatten() {
            Some(Ok(served)) => served,
            Some(Err(Refusal::Overloaded(limit))) => {
                self.note("shed");
                return Err(AttemptError::shed(
                    self.number,
                    format!("replica {} {limit}", self.number),
                ));
            }
            Some(Err(Refusal::NotServing(_))) | None => {
                return Err(self.lost("its replica is gone"));
            }
        };
        sleep(Duration::from_millis(self.conditions.delay_millis[1])).await;
        match served {
            Ok(Reply { bytes, stream: Some(batches), .. }) => {
                let breaks = fault == Some(Fault::ReplyLost);
                if breaks {
                    self.note("the connection will break before the stream's end");
                }
                Ok(Returned { bytes, stream: Some(streams::result(&self.node, batches, breaks)) })
            }
            _ if fault == Some(Fault::ReplyLost) => Err(self.lost("the reply is lost")),
            Ok(reply) => Ok(Returned { bytes: reply.bytes, stream: None }),
            Err(error) => Err(AttemptError::answered(self.number, error)),
        }
    }

    async fn deliver(
        self: Arc<Self>,
        callee: Arc<Callee>,
        mut incoming: Incoming,
        allowance: Allowance,
    ) -> Result<Result<Reply, RemoteError>, Refusal> {
        sleep(Duration::from_millis(self.conditions.delay_millis[0])).await;
        if self.conditions.fault == Some(Fault::Straggles) {
            sleep(SLOWNESS).await;
        }
        let mut admitted = callee.admit(incoming.method, incoming.payload.len(), allowance)?;
        let spec = incoming.spec;
        let served = match self.sickness {
            Some(Sickness::Failing) => {
                Err(RemoteError::interrupted(RemoteErrorKind::Unavailable, "the replica is sick"))
            }
            sickness => {
                if sickness == Some(Sickness::Slow) {
                    sleep(SLOWNESS).await;
                }
                incoming.serve(&mut admitted).await
            }
        };
        self.note(match &served {
            Ok(reply) if reply.stream.is_some() => "returns a stream".to_owned(),
            Ok(reply) => {
                match (spec.returns.to_json)(&mut Decoder::new(&reply.bytes)).unwrap_or_else(Err) {
                    Ok(json) => format!("returns Ok({json:.80})"),
                    Err(json) => format!("returns Err({json:.80})"),
                }
            }
            Err(error) => format!("fails: {error}"),
        });
        if self.sickness == Some(Sickness::Hung) {
            self.note("the reply never comes");
            tokio::time::sleep_until(Instant::from(allowance.deadline) + SLOWNESS).await;
        }
        Ok(served)
    }
}

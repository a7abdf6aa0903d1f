//! The replicas of one component.

mod one_replica;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;
use weavelet_wire::operator::control::Ejected;
use weavelet_wire::peer::handshake::{MethodOffer, Offer, State};
use weaver_topology::{Limits, printable};

use super::{Discovery, Link, outliers};
use crate::base::watched::Watched;
use crate::call::{Attempt, MethodSpec, Pinned, Place, Returned, Transport};
use crate::policy::{
    AttemptError, Balancer, Budget, Candidate, Change, Permit, Preference, Sample, Symptom,
};
use crate::{RemoteError, RemoteErrorKind};
use one_replica::OneReplica;

pub(super) struct Pool {
    /// The component's full name.
    name: String,
    /// Its methods in this build.
    methods: Vec<MethodOffer>,
    /// Whether this node hosts the component too, and so needs no other replica while that is well.
    pub(super) is_standby: bool,
    /// The incarnation of a replica that is called without the network.
    local: Option<u64>,
    members: Watched<Members>,
    /// It is locked after `members`, where both are.
    balancer: Mutex<Balancer>,
    discoveries: Mutex<Vec<Weak<Discovery>>>,
    budget: Arc<Budget>,
    fail_fast_after: Option<Duration>,
}

#[derive(Default)]
struct Members {
    replicas: Vec<PoolMember>,
    /// How many discoveries have not been tried yet. Until then, a key might go to the wrong replica.
    unsettled: usize,
    /// Since when no replica has taken calls.
    away_since: Option<Instant>,
}

struct PoolMember {
    link: Arc<Link>,
    /// The component's index on the link.
    component: u16,
    /// For each of our methods, its index there, or how that build differs.
    methods: Vec<Result<u16, String>>,
    preference: Preference,
}

impl Pool {
    pub(super) fn new(
        name: String,
        methods: &[MethodSpec],
        is_standby: bool,
        local: Option<u64>,
        limits: Limits,
    ) -> Self {
        Self {
            name,
            methods: methods.iter().map(MethodSpec::offer).collect(),
            is_standby,
            local,
            members: Watched::new(Members {
                away_since: Some(Instant::now()),
                ..Members::default()
            }),
            balancer: Mutex::new(Balancer::new(methods.len())),
            discoveries: Mutex::default(),
            budget: Budget::new(limits),
            fail_fast_after: limits.fail_fast_after,
        }
    }

    /// Adds a dial address that has not been tried yet.
    pub(super) fn expect(&self, discovery: Weak<Discovery>) {
        self.discoveries.lock().push(discovery);
        self.members.change(|members| members.unsettled += 1);
    }

    /// Notes that one of the dial addresses has had its first try.
    pub(super) fn settle(&self) {
        self.members.change(|members| members.unsettled -= 1);
    }

    /// Ends once each dial address has had its first try.
    pub(super) async fn settled(&self) {
        self.members.until(|members| members.unsettled == 0).await;
    }

    /// Adds the link if it offers the component, and otherwise says so.
    pub(super) fn join(
        &self,
        link: &Arc<Link>,
        offers: &[Offer],
        preference: Preference,
    ) -> Result<(), String> {
        let found = (0..=u16::MAX).zip(offers).find(|(_, offer)| offer.name == self.name);
        let Some((component, offer)) = found.filter(|_| self.local != Some(link.incarnation))
        else {
            return if self.is_standby || self.local == Some(link.incarnation) {
                Ok(())
            } else {
                Err(format!("it does not host `{}`", self.name))
            };
        };
        let node = &link.node;
        let find = |ours: &MethodOffer| match (0..=u16::MAX)
            .zip(&offer.methods)
            .find(|m| m.1.name == ours.name)
        {
            Some((index, theirs)) if theirs.fingerprint == ours.fingerprint => Ok(index),
            Some((_, theirs)) if theirs.signature == ours.signature => Err(format!(
                "node `{node}` was built with other types or options for `{}`",
                ours.signature
            )),
            Some((_, theirs)) => Err(format!(
                "node `{node}` was built with `{}`, and this node with `{}`",
                printable(&theirs.signature),
                ours.signature
            )),
            None => Err(format!("node `{node}` was built without this method")),
        };
        let replica = PoolMember {
            link: Arc::clone(link),
            component,
            methods: self.methods.iter().map(find).collect(),
            preference,
        };
        self.change(|members| members.replicas.push(replica));
        Ok(())
    }

    /// Takes in what DNS now says of these addresses.
    pub(super) fn prefer(&self, addresses: &BTreeMap<SocketAddr, Preference>) {
        self.members.change(|members| {
            for replica in &mut members.replicas {
                replica.preference =
                    *addresses.get(&replica.link.address).unwrap_or(&replica.preference);
            }
        });
    }

    pub(super) fn leave(&self, link: &Arc<Link>) {
        self.change(|members| {
            members.replicas.retain(|replica| !Arc::ptr_eq(&replica.link, link));
            self.balancer.lock().leave(link.incarnation);
        });
        outliers::report_count(&self.name, self.ejected().len());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.read(|members| members.replicas.is_empty())
    }

    /// Has waiting calls look again, after a replica's state has changed.
    pub(super) fn wake(&self) {
        self.change(|_| ());
    }

    fn change(&self, change: impl FnOnce(&mut Members)) {
        self.members.change(|members| {
            change(members);
            let now = Instant::now();
            let mut balancer = self.balancer.lock();
            let serving = members.replicas.iter().filter(|replica| replica.state().takes_calls());
            let serving = serving
                .map(|replica| balancer.join(replica.link.incarnation, now.into_std()))
                .count();
            members.away_since = (serving == 0).then(|| members.away_since.unwrap_or(now));
        });
    }

    pub(super) fn ejected(&self) -> Vec<Ejected> {
        let ejected: Vec<_> = self.balancer.lock().ejected().collect();
        let links = ejected
            .into_iter()
            .filter_map(|(replica, symptom)| Some((self.link(replica)?, symptom)));
        links.map(|(link, symptom)| self.describe(&link, symptom)).collect()
    }

    fn describe(&self, link: &Link, symptom: Symptom) -> Ejected {
        let reason = symptom.describe(|method| &self.methods[method].name);
        Ejected {
            component: self.name.clone(),
            node: link.node.clone(),
            address: link.address,
            reason,
        }
    }

    fn link(&self, incarnation: u64) -> Option<Arc<Link>> {
        self.members.read(|members| {
            members
                .replicas
                .iter()
                .map(|replica| &replica.link)
                .find(|link| link.incarnation == incarnation)
                .cloned()
        })
    }

    fn record(&self, link: &Link, sample: &Sample) {
        let Some(change) = self.balancer.lock().record(sample) else { return };
        match change {
            Change::Ejected(symptom) => outliers::report_ejection(&self.describe(link, symptom)),
            Change::Returned => outliers::report_return(&self.name, link),
        }
        outliers::report_count(&self.name, self.ejected().len());
    }

    /// `None` if the call must wait for a replica. The error says how the replicas' builds differ.
    fn choose(&self, members: &Members, attempt: &Attempt) -> Option<Result<Choice, String>> {
        let method = attempt.demand.method;
        // A standby must not get calls merely because it was the first to connect.
        let due = members
            .replicas
            .iter()
            .filter(|r| r.preference.priority == 0 || members.unsettled == 0);
        let mut fitting = due.filter_map(|r| Some((r, *r.methods[method].as_ref().ok()?)));
        let candidates = fitting.clone().map(|(replica, _)| Candidate {
            replica: replica.link.incarnation,
            state: replica.state(),
            load: replica.link.load(),
            id: replica.link.routing_id,
            preference: replica.preference,
        });
        let mut balancer = self.balancer.lock();
        match balancer.choose(candidates, attempt.demand, Instant::now().into_std(), fastrand::f64)
        {
            Some(index) => {
                fitting.nth(index).map(|(PoolMember { link, component, .. }, method)| {
                    Ok(Choice {
                        link: Arc::clone(link),
                        component: *component,
                        method,
                        has_fellows: balancer.wants_samples(),
                    })
                })
            }
            None if members.unsettled > 0 || fitting.next().is_some() => None,
            None => members.replicas.first()?.methods[method].clone().err().map(Err),
        }
    }

    /// Only calls are counted here. Their bytes wait for room on the link.
    pub(super) fn permit(&self) -> Result<Permit, AttemptError> {
        let permit = self.budget.take(0);
        permit.map_err(|limit| refuse(RemoteErrorKind::Overloaded, format!("this node {limit}")))
    }

    /// The replica with this incarnation, if it takes calls. The error says how its build differs.
    pub(super) fn find(&self, incarnation: u64, method: usize) -> Option<Result<Choice, String>> {
        self.members.read(|members| {
            let is_it =
                |r: &&PoolMember| r.link.incarnation == incarnation && r.state().takes_calls();
            let PoolMember { link, component, methods, .. } =
                members.replicas.iter().find(is_it)?;
            let link = Arc::clone(link);
            let component = *component;
            Some(methods[method].clone().map(|method| Choice {
                link,
                component,
                method,
                has_fellows: false,
            }))
        })
    }

    /// Ends once no replica has taken calls for `fail_fast_after`, with the error to give.
    async fn away_for_too_long(&self) -> RemoteError {
        let Some(limit) = self.fail_fast_after else { return std::future::pending().await };
        loop {
            let since = self.members.wait(|members| members.away_since).await;
            if since.elapsed() >= limit {
                let cause = format!(
                    "it has been away for {limit:?} (`fail_fast_after`): {}",
                    self.why_unavailable()
                );
                return RemoteError::refused(RemoteErrorKind::Unavailable, cause);
            }
            tokio::time::sleep_until(since + limit).await;
        }
    }
}

impl PoolMember {
    fn state(&self) -> State {
        self.link.state(self.component)
    }
}

/// A link, with the indices of the component and the method there.
pub(super) struct Choice {
    pub(super) link: Arc<Link>,
    pub(super) component: u16,
    pub(super) method: u16,
    has_fellows: bool,
}

pub(super) fn refuse(kind: RemoteErrorKind, cause: String) -> AttemptError {
    AttemptError::Final(RemoteError::refused(kind, cause))
}

impl Transport for Pool {
    fn attempt<'a>(
        &'a self,
        attempt: &'a Attempt,
    ) -> BoxFuture<'a, Result<Returned, AttemptError>> {
        Box::pin(async move {
            let _permit = self.permit()?;
            if attempt.demand.key.is_some() && self.members.read(|members| members.unsettled > 0) {
                // A silent replica must not use up the whole deadline.
                let longest = attempt.deadline.duration_since(Instant::now()) / 4;
                let _ = Box::pin(tokio::time::timeout(longest, self.settled())).await;
            }
            let chosen = tokio::select! {
                biased;
                chosen = self.members.wait(|members| self.choose(members, attempt)) => chosen,
                error = async { Box::pin(self.away_for_too_long()).await } => return Err(AttemptError::Final(error)),
            };
            let Choice { link, component, method, has_fellows } =
                chosen.map_err(|cause| refuse(RemoteErrorKind::Incompatible, cause))?;
            let call = link.call(component, method, attempt);
            if has_fellows {
                attempt.observed(link.incarnation, call, |sample| self.record(&link, sample)).await
            } else {
                call.await.map_err(AttemptError::with_no_other_replica)
            }
        })
    }

    fn replicas(self: Arc<Self>) -> Vec<Pinned> {
        let pin = |PoolMember { link, .. }: &PoolMember| -> Pinned {
            let place = Place { node: link.node.to_string(), address: Some(link.address) };
            (place, Arc::new(OneReplica { pool: Arc::clone(&self), link: Arc::clone(link) }))
        };
        self.members.read(|members| {
            members
                .replicas
                .iter()
                .filter(|replica| replica.state().takes_calls())
                .map(pin)
                .collect()
        })
    }

    fn has_healthy_replica(&self) -> bool {
        self.members
            .read(|members| members.replicas.iter().any(|replica| replica.state() == State::Ready))
    }

    fn why_unavailable(&self) -> String {
        let mut causes: Vec<String> = self.members.read(|members| {
            let state = |r: &PoolMember| format!("on node `{}` it is {}", r.link.node, r.state());
            members.replicas.iter().map(state).collect()
        });
        let discoveries: Vec<Arc<Discovery>> =
            self.discoveries.lock().iter().filter_map(Weak::upgrade).collect();
        let unreachable = discoveries.iter().filter_map(|discovery| discovery.unreachable());
        causes.extend(
            unreachable
                .map(|peer| format!("node `{}` at {}: {}", peer.node, peer.address, peer.reason)),
        );
        causes.truncate(4);
        causes.join("; ")
    }
}

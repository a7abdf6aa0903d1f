//! The replicas of one component.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;
use weavelet_wire::handshake::{MethodOffer, Offer};
use weaver_topology::{Limits, printable};

use super::{Discovery, Link};
use crate::base::watched::Watched;
use crate::call::{Attempt, MethodSpec, Transport};
use crate::policy::{self, AttemptError, Budget, Candidate};
use crate::{RemoteError, RemoteErrorKind};

pub(super) struct Pool {
    /// The component's full name.
    name: String,
    /// Its methods in this build.
    methods: Vec<MethodOffer>,
    members: Watched<Members>,
    discoveries: Mutex<Vec<Weak<Discovery>>>,
    budget: Arc<Budget>,
}

#[derive(Default)]
struct Members {
    replicas: Vec<Replica>,
    /// How many discoveries have not been tried yet. Until then, a key might go to the wrong replica.
    unsettled: usize,
}

struct Replica {
    link: Arc<Link>,
    /// The component's index on the link.
    component: u16,
    /// For each of our methods, its index there, or how that build differs.
    methods: Vec<Result<u16, String>>,
}

impl Pool {
    pub(super) fn new(name: String, methods: &[MethodSpec], limits: Limits) -> Self {
        let methods = methods.iter().map(MethodSpec::offer).collect();
        Self {
            name,
            methods,
            members: Watched::default(),
            discoveries: Mutex::default(),
            budget: Budget::new(limits),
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

    /// Adds the link if it offers the component, and otherwise says so.
    pub(super) fn join(&self, link: &Arc<Link>, offers: &[Offer]) -> Result<(), String> {
        let found = (0..=u16::MAX).zip(offers).find(|(_, offer)| offer.name == self.name);
        let (component, offer) =
            found.ok_or_else(|| format!("it does not host `{}`", self.name))?;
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
        let replica = Replica {
            link: Arc::clone(link),
            component,
            methods: self.methods.iter().map(find).collect(),
        };
        self.members.change(|members| members.replicas.push(replica));
        Ok(())
    }

    pub(super) fn leave(&self, link: &Arc<Link>) {
        self.members
            .change(|members| members.replicas.retain(|replica| !Arc::ptr_eq(&replica.link, link)));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.read(|members| members.replicas.is_empty())
    }

    /// Has waiting calls look again, after a replica's state has changed.
    pub(super) fn wake(&self) {
        self.members.change(|_| ());
    }
}

/// A link, with the indices of the component and the method there.
type Choice = (Arc<Link>, u16, u16);

impl Members {
    /// `None` if the call must wait for a replica. The error says how the replicas' builds differ.
    fn choose(&self, attempt: &Attempt) -> Option<Result<Choice, String>> {
        let mut fitting = self
            .replicas
            .iter()
            .filter_map(|r| Some((r, *r.methods[attempt.method].as_ref().ok()?)));
        let candidates = fitting.clone().map(|(Replica { link, component, .. }, _)| Candidate {
            state: link.state(*component),
            load: link.load(),
            id: link.routing_id,
            avoided: attempt.avoid == Some(link.incarnation),
        });
        match policy::choose(candidates, attempt.key, || fastrand::u64(..)) {
            Some(index) => {
                fitting.nth(index).map(|(r, method)| Ok((Arc::clone(&r.link), r.component, method)))
            }
            None if self.unsettled > 0 || fitting.next().is_some() => None,
            None => self.replicas.first()?.methods[attempt.method].clone().err().map(Err),
        }
    }
}

impl Transport for Pool {
    fn attempt<'a>(&'a self, attempt: &'a Attempt) -> BoxFuture<'a, Result<Bytes, AttemptError>> {
        let refuse = |kind, cause: String| AttemptError::Final(RemoteError::refused(kind, cause));
        Box::pin(async move {
            let _permit = self.budget.take(attempt.payload.len()).map_err(|limit| {
                refuse(RemoteErrorKind::Overloaded, format!("this node {limit}"))
            })?;
            if attempt.key.is_some() && self.members.read(|members| members.unsettled > 0) {
                // A silent replica must not use up the whole deadline.
                let longest = attempt.deadline.duration_since(Instant::now()) / 4;
                let settled = self.members.until(|members| members.unsettled == 0);
                let _ = Box::pin(tokio::time::timeout(longest, settled)).await;
            }
            let chosen = self.members.wait(|members| members.choose(attempt)).await;
            let (link, component, method) =
                chosen.map_err(|cause| refuse(RemoteErrorKind::Incompatible, cause))?;
            link.call(component, method, attempt).await
        })
    }

    fn why_unavailable(&self) -> String {
        let mut causes: Vec<String> = self.members.read(|members| {
            let state = |r: &Replica| {
                format!("on node `{}` it is {}", r.link.node, r.link.state(r.component))
            };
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

//! Asks a question of every replica of some nodes, whatever their releases are.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;
use weavelet_wire::operator::control::Request;
use weavelet_wire::transport::dial::Channel;
use weavelet_wire::transport::resolve::{Resolution, Resolver};
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{DialAddress, NodeName, PeerPlan};

use crate::node::Node;

const TIMEOUT: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 32;

pub(super) struct Asker {
    resolver: Resolver,
    tls: Option<Arc<Tls>>,
    /// What is added to the nodes' ports in each slot that is in use.
    shifts: Vec<u16>,
}

pub(super) struct Replies<T> {
    pub(super) answers: Vec<T>,
    /// Whether each replica has answered, in one slot or the other.
    pub(super) are_all: bool,
}

impl Asker {
    pub(super) fn new(node: &Node, tls: Option<Arc<Tls>>) -> Self {
        let plan = &node.graph.plan;
        let has_rollouts = node.release.read(|release| release.file.is_some());
        let shifts = if has_rollouts { vec![0, plan.slot_offset] } else { vec![plan.port_shift] };
        Self { resolver: Resolver::new(plan.dns.clone()), tls, shifts }
    }

    /// The same for the one slot whose ports have this shift.
    pub(super) fn in_slot(self, shift: u16) -> Self {
        Self { shifts: vec![shift], ..self }
    }

    pub(super) async fn ask<R: Request>(
        &self,
        nodes: &[&PeerPlan],
        question: &R,
    ) -> Replies<R::Response> {
        let mut asking = Vec::new();
        for node in nodes {
            for address in &node.dial {
                let in_slot = |&shift| self.ask_at(&node.name, address, shift, question);
                asking.push(join_all(Vec::from_iter(self.shifts.iter().map(in_slot))));
            }
        }
        let by_address: Vec<_> = stream::iter(asking).buffer_unordered(AT_ONCE).collect().await;
        Replies {
            are_all: by_address.iter().all(|slots| slots.iter().any(|slot| slot.are_all)),
            answers: by_address.into_iter().flatten().flat_map(|slot| slot.answers).collect(),
        }
    }

    async fn ask_at<R: Request>(
        &self,
        node: &NodeName,
        address: &DialAddress,
        shift: u16,
        question: &R,
    ) -> Replies<R::Response> {
        let Ok(Ok(found)) = timeout(TIMEOUT, self.resolver.resolve(address, shift)).await else {
            return Replies { answers: Vec::new(), are_all: false };
        };
        let ask = |address: SocketAddr| {
            timeout(TIMEOUT, async move {
                let channel = Channel::connect(address, node, self.tls.as_deref()).await.ok()?;
                Some((address, channel.ask(question).await.ok()?))
            })
        };
        let expected = Resolution::replicas(found.addresses.keys().copied());
        let replies = join_all(found.addresses.into_keys().map(ask)).await;
        let (reached, answers): (Vec<_>, _) = replies.into_iter().flatten().flatten().unzip();
        Replies { answers, are_all: Resolution::replicas(reached) == expected }
    }
}

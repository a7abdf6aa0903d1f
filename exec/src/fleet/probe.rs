//! From a dial address to the replicas behind it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use weavelet_wire::operator::control::GetStatus;
use weavelet_wire::root_cause;
use weavelet_wire::transport::dial::{self, Channel};
use weavelet_wire::transport::resolve::Resolution;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{DialAddress, NodeName, Slot};

use super::{Contact, Fleet, NodeInstance, Route};

const TIMEOUT: Duration = Duration::from_secs(3);
/// A node that refuses a request does so sooner than this.
const SILENCE: Duration = Duration::from_secs(1);
const FROZEN: &str = "it takes connections and gives no answer, as if it were frozen";
const AT_ONCE: usize = 128;

impl Fleet {
    pub(super) async fn probe_slot(&self, slot: Slot, route: Route) -> Vec<NodeInstance> {
        let mut probes = Vec::new();
        for node in &self.topology.nodes {
            if route == Route::Ssh && node.hosts.iter().any(|login| !login.host.is_loopback()) {
                probes.push(self.probe_over_ssh(node, slot).boxed());
            } else {
                probes.extend(
                    node.dial.iter().map(|dial| self.probe(&node.name.value, dial, slot).boxed()),
                );
            }
        }
        let mut replicas = stream::iter(probes).buffered(AT_ONCE).concat().await;
        let mut seen = std::collections::HashSet::new();
        replicas.retain(|replica| {
            replica
                .contact
                .as_ref()
                .map_or(true, |contact| seen.insert(contact.status.incarnation.clone()))
        });
        replicas
    }

    async fn probe(&self, node: &NodeName, dial: &DialAddress, slot: Slot) -> Vec<NodeInstance> {
        let shift = self.topology.port_shift(slot);
        let written = match dial {
            DialAddress::Host(host, port) => {
                DialAddress::Host(host.clone(), port.saturating_add(shift)).to_string()
            }
            DialAddress::Srv(_) => dial.to_string(),
        };
        let replica =
            |address, contact| NodeInstance { node: node.clone(), address, slot, contact };
        let addresses = match self.resolver.resolve(dial, shift).await {
            Ok(answer) => answer.addresses,
            Err(cause) => return vec![replica(written, Err(cause))],
        };
        let expected = Resolution::replicas(addresses.keys().copied());
        let contacts = addresses
            .iter()
            .map(|(&address, preference)| self.contact(node, address, preference.priority));
        let contacts = join_all(contacts).await;
        let shown = |address: &SocketAddr| {
            if expected == 1 { written.clone() } else { address.to_string() }
        };
        let (mut up, mut down): (Vec<_>, Vec<_>) = addresses
            .keys()
            .zip(contacts)
            .map(|(address, contact)| replica(shown(address), contact))
            .partition(|r| r.contact.is_ok());

        // An address that is silent may only be the other family of a replica that has answered.
        let distinct: std::collections::HashSet<_> =
            up.iter().flat_map(|r| &r.contact).map(|c| &c.status.incarnation).collect();
        down.truncate(expected.saturating_sub(distinct.len()));
        up.append(&mut down);
        up
    }

    /// Whoever answers at `address` as `node`.
    pub(super) async fn reach(
        &self,
        node: &NodeName,
        address: SocketAddr,
        priority: u16,
    ) -> Result<Contact, String> {
        let attempt = async |tls: Option<&Tls>| {
            let channel =
                Channel::connect(address, node, tls).await.map_err(|error| root_cause(&error))?;
            let asked = Instant::now();
            let status = channel.ask(&GetStatus {}).await.map_err(|status| match self.tls {
                _ if asked.elapsed() > SILENCE => FROZEN.to_owned(),
                // It may be a node that has refused plain text.
                None => root_cause(&status) + "; if it uses TLS, pass --tls-dir",
                Some(_) => root_cause(&status),
            })?;
            Ok::<_, String>(Contact { address, priority, channel, status })
        };
        let attempts = async {
            match attempt(self.tls.as_ref()).await {
                Err(cause) if self.tls.is_some() && self.topology.tls().is_none() => {
                    attempt(None).await.map_err(|_| cause)
                }
                result => result,
            }
        };
        let attempts = async {
            match (attempts.await, &self.tls) {
                (Err(cause), Some(tls)) => Err(dial::refusal(address, node, tls)
                    .await
                    .map_or(cause, |refusal| root_cause(&refusal))),
                (result, _) => result,
            }
        };
        tokio::time::timeout(TIMEOUT, attempts)
            .await
            .map_err(|_| format!("no answer in {TIMEOUT:?}"))?
    }

    /// The same, if it has the right name and id.
    pub(super) async fn contact(
        &self,
        node: &NodeName,
        address: SocketAddr,
        priority: u16,
    ) -> Result<Contact, String> {
        let contact = self.reach(node, address, priority).await?;
        let found = &contact.status.identity;
        let wanted = self.topology.id.as_str();
        // A rollout adds the release's hash to the topology's id.
        let suffix = found.id.as_str().strip_prefix(wanted);
        let is_hash = |suffix: &str| {
            suffix
                .strip_prefix('-')
                .is_some_and(|hash| hash.len() >= 12 && hash.bytes().all(|b| b.is_ascii_hexdigit()))
        };
        if found.node != *node {
            Err(format!("node `{}` answers there", found.node))
        } else if !suffix.is_some_and(|suffix| suffix.is_empty() || is_hash(suffix)) {
            Err(format!(
                "it runs with the id `{}`, not `{wanted}`; pass that with --id to see it",
                found.id
            ))
        } else {
            Ok(contact)
        }
    }
}

//! One socket address: connects, serves, and connects again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use weavelet_wire::peer::stream::Lane;

use super::Discovery;
use super::view::AddressState;
use crate::network::peers::backoff;
use crate::network::peers::connect::{ConnectError, Connection, Established};
use crate::network::peers::link::{End, Link};

/// How often an address is tried while all replicas seem to be connected at their others.
const SPARE_RETRY: Duration = Duration::from_secs(10);

impl Discovery {
    /// Runs until DNS no longer lists the address, and its calls have ended.
    pub(super) async fn keep_linked(
        self: Arc<Self>,
        address: SocketAddr,
        retired: CancellationToken,
    ) {
        let mut pauses = backoff::pauses();
        while let Some(connected) =
            retired.run_until_cancelled(self.dialler.connect(&self.node, address)).await
        {
            let since = Instant::now();
            let state = match connected {
                Ok(connection) => self.serve(address, connection, &retired).await,
                Err(error) => AddressState::Down(error),
            };
            if retired.is_cancelled() {
                return;
            }
            self.set_state(address, state);
            if since.elapsed() > Duration::from_secs(1) {
                pauses = backoff::pauses();
            }
            tokio::time::sleep(pauses.next().unwrap_or_default()).await;
            let _ = tokio::time::timeout(SPARE_RETRY, self.view.until(|view| !view.is_complete()))
                .await;
        }
    }

    async fn serve(
        &self,
        address: SocketAddr,
        connection: Established,
        retired: &CancellationToken,
    ) -> AddressState {
        let Established { link, offers, connections, silence } = connection;
        let incarnation = link.incarnation;
        if !self.dialler.linked.change(|linked| linked.insert(incarnation)) {
            drop((link, connections, silence));
            self.set_state(address, AddressState::Up(incarnation));
            retired
                .run_until_cancelled(
                    self.dialler.linked.until(|linked| !linked.contains(&incarnation)),
                )
                .await;
            return AddressState::Down(ConnectError::NoAnswer(
                "the connection at its other address ended".to_owned(),
            ));
        }

        let membership = Membership { discovery: self, link: &link };
        let mut closer =
            CloseOnDrop { link: &link, end: End::Broken("this node is stopping".to_owned()) };
        let preference =
            self.view.read(|view| view.preferences.get(&address).copied()).unwrap_or_default();
        let joined: Vec<_> =
            self.pools.iter().map(|pool| pool.join(&link, &offers, preference)).collect();
        match joined.into_iter().find_map(Result::err) {
            // It still serves the other components, as during a rolling change of the topology.
            Some(lack) => self.set_state(address, AddressState::Down(ConnectError::Refused(lack))),
            None => self.set_state(address, AddressState::Up(incarnation)),
        }
        let retirement = async {
            retired.cancelled().await;
            drop(membership);
            // The first pause lets in a call that had already chosen this link.
            while {
                tokio::time::sleep(Duration::from_millis(50)).await;
                link.load() > 0
            } {}
        };
        let reading =
            try_join_all(connections.into_iter().map(|connection| self.read(&link, connection)));
        closer.end = tokio::select! {
            Ok(()) = silence => End::Broken(format!("no sign of life for {:?}", self.dialler.limits.peer_timeout)),
            read = reading => read.map_or_else(End::Broken, |_| End::Goodbye),
            () = retirement => End::Broken("its address has left DNS".to_owned()),
        };
        AddressState::Down(ConnectError::NoAnswer(match &closer.end {
            End::Goodbye => "it has stopped".to_owned(),
            End::Broken(cause) => cause.clone(),
        }))
    }

    /// Reads on the connection's own task, until its goodbye. The error says how it broke.
    async fn read(&self, link: &Arc<Link>, connection: Connection) -> Result<(), String> {
        let Connection { lane, inbox, task } = connection;
        let link = Arc::clone(link);
        let pools = self.pools.clone();
        let executor = task.executor.clone();
        let reading = async move {
            let on_states = |states: &[u8]| {
                // Both lanes carry them, and those from the bulk lane may be out of date.
                if lane == Lane::Small {
                    link.set_states(states);
                    pools.iter().for_each(|pool| pool.wake());
                }
            };
            link.read(inbox, &executor, on_states).await
        };
        task.executor.run(reading).await.unwrap_or_else(|| Err("this node is stopping".to_owned()))
    }
}

/// A link's membership of the pools. Once it is dropped, the replica can be linked at another
/// address.
struct Membership<'a> {
    discovery: &'a Discovery,
    link: &'a Arc<Link>,
}

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        self.discovery.pools.iter().for_each(|pool| pool.leave(self.link));
        self.discovery.dialler.linked.change(|linked| linked.remove(&self.link.incarnation));
    }
}

/// Fails the link's calls when it is dropped.
struct CloseOnDrop<'a> {
    link: &'a Link,
    end: End,
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.link.close(&self.end);
    }
}

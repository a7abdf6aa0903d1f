//! One socket address: connects, serves, and connects again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Target;
use super::view::Reach;
use crate::peers::backoff;
use crate::peers::connect::{Connection, Obstacle};
use crate::peers::link::{End, Link};

/// How often an address is tried while all replicas seem to be connected at their others.
const SPARE_RETRY: Duration = Duration::from_secs(10);

impl Target {
    /// Runs until DNS no longer lists the address, and its calls have ended.
    pub(super) async fn keep_linked(
        self: Arc<Self>,
        address: SocketAddr,
        retired: CancellationToken,
    ) {
        let mut failures = 0u32;
        while let Some(connected) =
            retired.run_until_cancelled(self.dialler.connect(&self.node, address)).await
        {
            let since = Instant::now();
            let reach = match connected {
                Ok(connection) => self.serve(address, connection, &retired).await,
                Err(obstacle) => Reach::Down(obstacle),
            };
            if retired.is_cancelled() {
                return;
            }
            self.set_reach(address, reach);
            failures = if since.elapsed() > Duration::from_secs(1) {
                0
            } else {
                failures.saturating_add(1)
            };
            tokio::time::sleep(backoff::pause(failures)).await;
            let _ = tokio::time::timeout(SPARE_RETRY, self.view.until(|view| !view.is_complete()))
                .await;
        }
    }

    async fn serve(
        &self,
        address: SocketAddr,
        connection: Connection,
        retired: &CancellationToken,
    ) -> Reach {
        let Connection { link, offers, inbox, channel } = connection;
        let incarnation = link.incarnation;
        if !self.dialler.linked.change(|linked| linked.insert(incarnation)) {
            drop((link, inbox, channel));
            self.set_reach(address, Reach::Up(incarnation));
            retired
                .run_until_cancelled(
                    self.dialler.linked.until(|linked| !linked.contains(&incarnation)),
                )
                .await;
            return Reach::Down(Obstacle::Silent(
                "the connection at its other address ended".to_owned(),
            ));
        }

        let place = Place { target: self, link: &link };
        let mut closer =
            Closer { link: &link, end: End::Broken("this node is stopping".to_owned()) };
        let joined: Vec<_> = self.pools.iter().map(|pool| pool.join(&link, &offers)).collect();
        match joined.into_iter().find_map(Result::err) {
            // It still serves the other components, as during a rolling change of the topology.
            Some(lack) => self.set_reach(address, Reach::Down(Obstacle::Refused(lack))),
            None => self.set_reach(address, Reach::Up(incarnation)),
        }
        let retirement = async {
            retired.cancelled().await;
            drop(place);
            // The first pause lets in a call that had already chosen this link.
            while {
                tokio::time::sleep(Duration::from_millis(50)).await;
                link.load() > 0
            } {}
        };
        let (own, pools) = (Arc::clone(&link), self.pools.clone());
        let reading =
            async move { own.read(inbox, || pools.iter().for_each(|pool| pool.wake())).await };
        closer.end = tokio::select! {
            Some(end) = channel.run(reading) => end,
            () = retirement => End::Broken("its address has left DNS".to_owned()),
        };
        Reach::Down(Obstacle::Silent(match &closer.end {
            End::Goodbye => "it has stopped".to_owned(),
            End::Broken(cause) => cause.clone(),
        }))
    }
}

/// A link's place in the pools. Once it is given up, the replica can be linked at another address.
struct Place<'a> {
    target: &'a Target,
    link: &'a Arc<Link>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.target.pools.iter().for_each(|pool| pool.leave(self.link));
        self.target.dialler.linked.change(|linked| linked.remove(&self.link.incarnation));
    }
}

/// Fails the link's calls when it is dropped.
struct Closer<'a> {
    link: &'a Link,
    end: End,
}

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        self.link.close(&self.end);
    }
}

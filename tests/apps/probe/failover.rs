//! A singleton that fails over, and a server that calls it for each request.

use std::time::{Duration, UNIX_EPOCH};

use axum::routing::get;
use weavelet::{Lease, Listener, NodeInfo, Ref, Result, Schedule, Shutdown, async_trait};

use crate::back::{Stamp, note};

#[weavelet::interface]
pub(crate) trait Keeper {
    async fn term(&self) -> Result<(Stamp, Option<u64>)>;
}

pub(crate) struct Leased {
    node: NodeInfo,
    lease: Lease,
    often: Schedule,
}

#[weavelet::component(Keeper, singleton, failover)]
impl Leased {
    async fn start(
        node: NodeInfo,
        lease: Lease,
        #[weavelet(cron = "* * * * * *")] often: Schedule,
    ) -> Result<Self> {
        Ok(Self { node, lease, often })
    }

    /// Notes its term, its node and each due time. Between those it keeps working, and heeds no `Shutdown`.
    async fn run(&self) -> Result<()> {
        let own = format!("{} {}", self.lease.term().unwrap_or(0), self.node.node());
        let rounds = async {
            while let Some(due) = self.often.next().await {
                note(
                    &self.node,
                    &format!("{own} due {}", due.duration_since(UNIX_EPOCH)?.as_secs()),
                );
                tracing::info!("a round of {own}");
            }
            // A node that is asked to stop still has its lease.
            match self.lease.term() {
                Some(_) => Ok(()),
                None => std::future::pending().await,
            }
        };
        let work = async {
            loop {
                note(&self.node, &format!("{own} works"));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            ended = rounds => ended,
            never = work => never,
        }
    }
}

#[async_trait]
impl Keeper for Leased {
    async fn term(&self) -> Result<(Stamp, Option<u64>)> {
        Ok((Stamp::new(&self.node), self.lease.term()))
    }
}

#[weavelet::interface]
pub(crate) trait Porter {}

pub(crate) struct Gate(Listener, Ref<dyn Keeper>);

impl Porter for Gate {}

#[weavelet::component(Porter)]
impl Gate {
    async fn start(gate: Listener, keeper: Ref<dyn Keeper>) -> Result<Self> {
        Ok(Self(gate, keeper))
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let keeper = self.1.clone();
        let ask = async move || Result::<_>::Ok(serde_json::to_string(&keeper.term().await?)?);
        let router = axum::Router::new().route("/", get(ask));
        Ok(axum::serve(self.0.clone(), router).with_graceful_shutdown(shutdown).await?)
    }
}

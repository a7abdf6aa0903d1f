//! Streams, and calls to each replica. `weaver call` drives `Reader`, which calls `Feed`.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use weavelet::{NodeInfo, Ref, Replica, Result, Shutdown, Streaming, async_trait};

use crate::back::note;

#[weavelet::interface]
pub(crate) trait Feed {
    /// The numbers below `end`, with a pause of `millis` before each.
    async fn count(&self, end: u64, millis: u64) -> Result<Streaming<u64>>;
    async fn blocks(&self, count: usize, size: usize) -> Result<Streaming<Vec<u8>>>;
    /// Counts the bytes, after a pause.
    #[weavelet(retry)]
    async fn absorb(&self, blocks: Streaming<Vec<u8>>, millis: u64) -> Result<usize>;
    #[weavelet(route = key)]
    async fn owner(&self, key: &str) -> Result<String>;
}

fn blocks(count: usize, size: usize) -> Streaming<Vec<u8>> {
    Streaming::new(stream::repeat(vec![7; size]).take(count).map(Ok))
}

async fn pause(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(Duration::from_millis(millis)).await;
    }
}

pub(crate) struct Source(NodeInfo);

#[weavelet::component(Feed)]
impl Source {
    async fn start(node: NodeInfo) -> Result<Self> {
        Ok(Self(node))
    }
}

struct NoteDrop(NodeInfo);

impl Drop for NoteDrop {
    fn drop(&mut self) {
        note(&self.0, "count dropped");
    }
}

#[async_trait]
impl Feed for Source {
    async fn count(&self, end: u64, millis: u64) -> Result<Streaming<u64>> {
        note(&self.0, &format!("count on {}", self.0.node()));
        let noted = NoteDrop(self.0.clone());
        Ok(Streaming::new(stream::iter(0..end).then(move |number| {
            let _ = &noted;
            async move {
                pause(millis).await;
                Ok(number)
            }
        })))
    }

    async fn blocks(&self, count: usize, size: usize) -> Result<Streaming<Vec<u8>>> {
        Ok(blocks(count, size))
    }

    async fn absorb(&self, mut blocks: Streaming<Vec<u8>>, millis: u64) -> Result<usize> {
        note(&self.0, &format!("absorb on {}", self.0.node()));
        pause(millis).await;
        let mut bytes = 0;
        while let Some(block) = blocks.next().await {
            if bytes == 0 {
                note(&self.0, &format!("reading on {}", self.0.node()));
            }
            bytes += block?.len();
        }
        Ok(bytes)
    }

    async fn owner(&self, _: &str) -> Result<String> {
        Ok(self.0.node().to_owned())
    }
}

#[weavelet::interface]
pub(crate) trait Reader {
    async fn count(&self, end: u64, millis: u64) -> Result<Streaming<u64>>;
    /// Reads the blocks after a pause, and gives the number of their bytes.
    async fn download(&self, count: usize, size: usize, millis: u64) -> Result<Streaming<usize>>;
    async fn upload(&self, count: usize, size: usize, millis: u64) -> Result<Streaming<usize>>;
    async fn owner(&self, key: &str) -> Result<String>;
    /// Lists the replicas, waits until the file `go` exists, and then calls each.
    async fn ask_each(&self) -> Result<Vec<String>>;
    /// Uploads a byte every 100 ms.
    async fn trickle(&self, bytes: usize) -> Result<usize>;
    /// Opens endless streams, reads one block of each, and keeps them.
    async fn stall(&self, streams: usize) -> Result<()>;
}

pub(crate) struct Subscriber(Ref<dyn Feed>, NodeInfo);

#[weavelet::component(Reader)]
impl Subscriber {
    async fn start(feed: Ref<dyn Feed>, node: NodeInfo) -> Result<Self> {
        Ok(Self(feed, node))
    }

    async fn run(&self, _: Shutdown) -> Result<()> {
        let replicas = Ref::replicas(&self.0);
        let place = |own| {
            format!(" {}@{:?}", Replica::node(own), Replica::address(own).map(|at| at.port()))
        };
        tracing::info!("replicas:{}.", replicas.iter().map(place).collect::<String>());
        Ok(())
    }
}

#[async_trait]
impl Reader for Subscriber {
    async fn count(&self, end: u64, millis: u64) -> Result<Streaming<u64>> {
        self.0.count(end, millis).await
    }

    async fn download(&self, count: usize, size: usize, millis: u64) -> Result<Streaming<usize>> {
        let blocks = self.0.blocks(count, size).await?;
        note(&self.1, "download open");
        Ok(Streaming::new(stream::once(async move {
            pause(millis).await;
            blocks.try_fold(0, async |bytes, block| Ok(bytes + block.len())).await
        })))
    }

    async fn upload(&self, count: usize, size: usize, millis: u64) -> Result<Streaming<usize>> {
        let feed = self.0.clone();
        Ok(Streaming::new(stream::once(
            async move { feed.absorb(blocks(count, size), millis).await },
        )))
    }

    async fn owner(&self, key: &str) -> Result<String> {
        self.0.owner(key).await
    }

    async fn trickle(&self, bytes: usize) -> Result<usize> {
        let slow = blocks(bytes, 1).then(async |block| {
            pause(100).await;
            block
        });
        self.0.absorb(Streaming::new(slow), 0).await
    }

    async fn stall(&self, streams: usize) -> Result<()> {
        for _ in 0..streams {
            let mut blocks = self.0.blocks(usize::MAX, 4096).await?;
            blocks.try_next().await?;
            std::mem::forget(blocks);
        }
        Ok(())
    }

    async fn ask_each(&self) -> Result<Vec<String>> {
        let (replicas, mut answers) = (Ref::replicas(&self.0), Vec::new());
        note(&self.1, "listed");
        while !self.1.state_dir()?.join("go").exists() {
            pause(10).await;
        }
        for replica in replicas {
            answers.push(replica.owner("one key").await.unwrap_or_else(|error| error.to_string()));
        }
        Ok(answers)
    }
}

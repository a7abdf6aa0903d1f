use weavelet::Result;

#[weavelet::interface]
trait Shapes: Clone {
    const LIMIT: usize;
    fn blocking(&self) -> Result<()>;
    async fn exclusive(&mut self) -> Result<()>;
    async fn generic<T>(&self, value: T) -> Result<()>;
    async fn infallible(&self);
    async fn output(&self, into: &mut String) -> Result<()>;
    async fn lends(&self) -> Result<&str>;
    #[weavelet(route = kye)]
    async fn routed(&self, key: u64) -> Result<()>;
    #[weavelet(noretry)]
    async fn once(&self) -> Result<()>;
    #[weavelet(timeout = "soon")]
    async fn hasty(&self) -> Result<()>;
}

use futures_util::stream::{BoxStream, Stream};
use weavelet::Streaming;

#[weavelet::interface]
trait Streams {
    async fn boxed(&self) -> Result<BoxStream<'static, Result<u8>>>;
    async fn opaque(&self, items: impl Stream<Item = u8> + Send) -> Result<()>;
    async fn pinned(&self) -> Result<std::pin::Pin<Box<dyn Stream<Item = u8> + Send>>>;
    async fn two(&self, left: Streaming<u8>, right: Streaming<u8>) -> Result<()>;
    async fn borrowed(&self, items: &mut Streaming<u8>) -> Result<()>;
    #[weavelet(route = items)]
    async fn routed(&self, items: Streaming<u8>) -> Result<()>;
}

#[weavelet::interface]
struct NotATrait;

fn main() {}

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

#[weavelet::interface]
struct NotATrait;

fn main() {}

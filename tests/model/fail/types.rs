use weavelet::Result;

struct Plain;

#[weavelet::interface]
trait Types {
    async fn owned(&self, value: Plain) -> Result<()>;
    async fn borrowed(&self, value: &Plain) -> Result<()>;
    async fn returned(&self) -> Result<Plain>;
    async fn foreign_error(&self) -> Result<(), std::io::Error>;
    async fn bare(&self) -> u64;
    async fn items(&self, items: weavelet::Streaming<Plain>) -> Result<()>;
    async fn nested(&self, items: Option<weavelet::Streaming<u8>>) -> Result<()>;
    #[weavelet(route = key)]
    async fn routed(&self, key: f64) -> Result<()>;
}

fn main() {}

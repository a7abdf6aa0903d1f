//! The second build of the probe, in which `Api` has changed.

use serde::{Deserialize, Serialize};
use weavelet::{Result, async_trait};

#[derive(Serialize, Deserialize)]
struct Order {
    euros: Option<u64>,
}

#[weavelet::interface(name = "probe::Api")]
trait Api {
    async fn reshaped(&self, order: Order) -> Result<u64>;
    async fn swapped(&self, to: u64, from: u64) -> Result<u64>;
    async fn same(&self, x: u64) -> Result<u64>;
}

#[derive(Default)]
struct Served;

#[weavelet::component(Api)]
impl Served {}

#[async_trait]
impl Api for Served {
    async fn reshaped(&self, order: Order) -> Result<u64> {
        Ok(order.euros.unwrap_or(0))
    }

    async fn swapped(&self, _: u64, from: u64) -> Result<u64> {
        Ok(from)
    }

    async fn same(&self, x: u64) -> Result<u64> {
        Ok(x)
    }
}

#[weavelet::interface(name = "probe::Client")]
trait Client {}

#[derive(Default)]
struct Idle;

impl Client for Idle {}

#[weavelet::component(Client)]
impl Idle {}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    probe::main("two", |app| app.add::<Served>().add::<Idle>()).await
}

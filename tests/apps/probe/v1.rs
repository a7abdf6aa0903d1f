//! The first build of the probe. `Client.try_all` calls each method of `Api`.

use serde::{Deserialize, Serialize};
use weavelet::{Ref, Result, async_trait};

#[derive(Serialize, Deserialize)]
struct Order {
    cents: Option<u64>,
}

#[weavelet::interface]
trait Api {
    async fn gone(&self) -> Result<u64>;
    async fn same(&self, x: u64) -> Result<u64>;
    async fn swapped(&self, from: u64, to: u64) -> Result<u64>;
    async fn reshaped(&self, order: Order) -> Result<u64>;
}

#[weavelet::interface]
trait Client {
    async fn try_all(&self) -> Result<Vec<Result<u64, String>>>;
}

struct Caller(Ref<dyn Api>);

#[weavelet::component(Client)]
impl Caller {
    async fn start(api: Ref<dyn Api>) -> Result<Self> {
        Ok(Self(api))
    }
}

#[async_trait]
impl Client for Caller {
    async fn try_all(&self) -> Result<Vec<Result<u64, String>>> {
        let api = &self.0;
        let all = [
            api.gone().await,
            api.same(2).await,
            api.swapped(3, 4).await,
            api.reshaped(Order { cents: Some(5) }).await,
        ];
        Ok(all.map(|result| result.map_err(|error| error.to_string())).into())
    }
}

#[derive(Default)]
struct Served;

#[weavelet::component(Api)]
impl Served {}

#[async_trait]
impl Api for Served {
    async fn gone(&self) -> Result<u64> {
        Ok(1)
    }

    async fn same(&self, x: u64) -> Result<u64> {
        Ok(x)
    }

    async fn swapped(&self, from: u64, _: u64) -> Result<u64> {
        Ok(from)
    }

    async fn reshaped(&self, order: Order) -> Result<u64> {
        Ok(order.cents.unwrap_or(0))
    }
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    probe::main("one", |app| app.add::<Caller>().add::<Served>()).await
}

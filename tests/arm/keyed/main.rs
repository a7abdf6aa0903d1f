//! `Asker.owners` names the architecture of the replica that each of some keys goes to.

use weavelet::{App, Ref, Result, async_trait};

#[weavelet::interface]
trait Owner {
    #[weavelet(route = (number, text))]
    async fn architecture(&self, number: usize, text: &str) -> Result<String>;
}

#[weavelet::interface]
trait Asker {
    async fn owners(&self, keys: usize) -> Result<Vec<String>>;
}

#[derive(Default)]
struct Machine;

#[weavelet::component(Owner)]
impl Machine {}

#[async_trait]
impl Owner for Machine {
    async fn architecture(&self, _: usize, _: &str) -> Result<String> {
        Ok(std::env::consts::ARCH.to_owned())
    }
}

struct Caller(Ref<dyn Owner>);

#[weavelet::component(Asker)]
impl Caller {
    async fn start(owner: Ref<dyn Owner>) -> Result<Self> {
        Ok(Self(owner))
    }
}

#[async_trait]
impl Asker for Caller {
    async fn owners(&self, keys: usize) -> Result<Vec<String>> {
        let mut owners = Vec::new();
        // xxh3 has code of its own for each range of lengths, and for each architecture.
        for key in 0..keys {
            owners.push(self.0.architecture(key, &"é".repeat(key * key)).await?);
        }
        Ok(owners)
    }
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    App::new().add::<Machine>().add::<Caller>().run().await
}

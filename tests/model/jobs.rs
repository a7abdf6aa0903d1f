//! Tasks and schedules in the test kit.

use std::sync::atomic::{AtomicU32, Ordering};

use weavelet::testing::Test;
use weavelet::{App, Error, NodeInfo, Ref, Result, Schedule, TaskArgs, async_trait};

#[weavelet::interface]
trait Tally {
    async fn add(&self, more: u32) -> Result<u32>;
}

struct Counter(AtomicU32, Schedule);

#[weavelet::component(Tally, singleton)]
impl Counter {
    async fn start(
        node: NodeInfo,
        #[weavelet(cron = "* * * * * *")] tick: Schedule,
    ) -> Result<Self> {
        let migrations = std::fs::read(node.state_dir()?.join("schema"))?.len();
        Ok(Self(AtomicU32::new(migrations as u32), tick))
    }

    async fn run(&self) -> Result<()> {
        while self.1.next().await.is_some() {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            self.add(100).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Tally for Counter {
    async fn add(&self, more: u32) -> Result<u32> {
        Ok(self.0.fetch_add(more, Ordering::SeqCst) + more)
    }
}

fn app() -> App {
    App::new()
        .add::<Counter>()
        .release_task("migrate", async |node: NodeInfo| {
            let path = node.state_dir()?.join("schema");
            Ok(std::fs::write(&path, std::fs::read_to_string(&path).unwrap_or_default() + "x")?)
        })
        .task("add", async |tally: Ref<dyn Tally>, args: TaskArgs| {
            let more = args.first().ok_or_else(|| Error::msg("how many?"))?;
            tally.add(more.parse()?).await.map(drop)
        })
}

#[weavelet::test(app)]
async fn release_tasks_run_once_and_others_when_the_test_says(test: Test) -> Result<()> {
    let app = test.start()?;
    app.task("add", &["10"]).await?;
    assert_eq!(app.get::<dyn Tally>().await?.add(0).await?, 11);
    assert_eq!(
        app.task("add", &[]).await.unwrap_err().to_string(),
        "the task `add` failed: how many?"
    );
    harness::assert_has(
        &app.task("ad", &[]).await.unwrap_err().to_string(),
        &["did you mean `add`"],
    );
    Ok(())
}

#[weavelet::test(app)]
async fn a_schedule_runs_a_round_for_each_firing_and_no_other(test: Test) -> Result<()> {
    let app = test.start()?;
    app.fire("tick").await?;
    // Longer than the expression's period: the clock must start no round.
    tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
    tokio::try_join!(app.fire("Tally.tick"), app.fire("tick"))?;
    assert_eq!(app.get::<dyn Tally>().await?.add(0).await?, 301);
    assert!(app.fire("tock").await.is_err());
    Ok(())
}

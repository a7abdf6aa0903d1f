//! Tasks, and a schedule whose rounds have spans of their own.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, UNIX_EPOCH};

use weavelet::{
    App, Error, Local, NodeInfo, Ref, Result, Schedule, Shutdown, TaskArgs, async_trait,
};

use crate::back::{Back, Job, note};

struct Pool;

/// The variable `MIGRATE` may say `fail`, or for how many milliseconds to sleep.
async fn migrate(node: NodeInfo, _: Local<Pool>) -> Result<()> {
    note(&node, &format!("migrating on {}", std::env::var("PLACE").unwrap_or_default()));
    let how = std::env::var("MIGRATE").unwrap_or_default();
    if how == "fail" {
        println!("the table is there already");
        return Err(Error::msg("told to fail"));
    }
    tokio::time::sleep(Duration::from_millis(how.parse().unwrap_or(0))).await;
    note(&node, "migrated");
    Ok(())
}

async fn ask(back: Ref<dyn Back>, args: TaskArgs) -> Result<()> {
    let stamp = serde_json::to_value(back.work(&Job::default()).await?)?;
    println!("{} {:?}", stamp["node"], &*args);
    match args.first().map(String::as_str) {
        Some("fail") => Err(Error::msg("told to fail")),
        Some("exit") => std::process::exit(7),
        _ => Ok(()),
    }
}

/// Echoes its input with the number of its user, and then waits for as long as the file `hold` is there.
async fn echo(node: NodeInfo, shutdown: Shutdown) -> Result<()> {
    let input = tokio::task::spawn_blocking(|| std::io::read_to_string(std::io::stdin())).await??;
    println!("{input} as {}", std::fs::metadata("/proc/self")?.uid());
    eprintln!("echoed");
    let ending = tokio::select! {
        held = hold_round(&node) => held.map(|()| "finished")?,
        () = shutdown => "interrupted",
    };
    println!("echo {ending}");
    note(&node, &format!("echo {ending}"));
    Ok(())
}

pub(crate) fn add_tasks(app: App) -> App {
    app.provide(async |node: NodeInfo| {
        note(&node, "pool opened");
        Ok(Pool)
    })
    .release_task("migrate", migrate)
    .task("ask", ask)
    .task("echo", echo)
    .task("variables", async |names: TaskArgs| {
        names.iter().for_each(|name| println!("{}", std::env::var(name).unwrap_or_default()));
        Ok(())
    })
}

#[weavelet::interface]
pub(crate) trait Ledger {
    async fn total(&self) -> Result<u64>;
}

#[derive(Default)]
pub(crate) struct Book;

#[weavelet::component(Ledger)]
impl Book {}

#[async_trait]
impl Ledger for Book {
    #[tracing::instrument(name = "sum", skip_all, fields(rows = 3))]
    async fn total(&self) -> Result<u64> {
        tracing::info!("summed");
        Ok(6)
    }
}

#[weavelet::interface]
pub(crate) trait Reports {}

pub(crate) struct Reporter(Schedule, Ref<dyn Ledger>, NodeInfo);

impl Reports for Reporter {}

#[weavelet::component(Reports, singleton)]
impl Reporter {
    async fn start(
        #[weavelet(cron = "* * * * * *")] often: Schedule,
        ledger: Ref<dyn Ledger>,
        node: NodeInfo,
    ) -> Result<Self> {
        Ok(Self(often, ledger, node))
    }

    async fn run(&self) -> Result<()> {
        while let Some(due) = self.0.next().await {
            note(&self.2, &format!("due {}", due.duration_since(UNIX_EPOCH)?.as_secs()));
            hold_round(&self.2).await?;
            // The ledger's node may have been stopped.
            if self.report().await.is_err() {
                self.0.fail();
            }
        }
        Ok(())
    }

    #[tracing::instrument(skip_all)]
    async fn report(&self) -> Result<u64> {
        self.1.total().await
    }
}

/// Waits for as long as the file `hold` is there.
async fn hold_round(node: &NodeInfo) -> Result<()> {
    while node.state_dir()?.join("hold").exists() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

#[weavelet::interface]
pub(crate) trait Billing {}

/// Its `run` spawns its loop, and returns.
pub(crate) struct Biller(Schedule, NodeInfo);

impl Billing for Biller {}

#[weavelet::component(Billing, singleton)]
impl Biller {
    async fn start(
        #[weavelet(cron = "0 0 1 1 *", retry)] yearly: Schedule,
        node: NodeInfo,
    ) -> Result<Self> {
        Ok(Self(yearly, node))
    }

    async fn run(&self) -> Result<()> {
        let Self(yearly, node) = self;
        note(node, "billing runs");
        let (yearly, node) = (yearly.clone(), node.clone());
        tokio::spawn(async move {
            while yearly.next().await.is_some() {
                note(&node, "billing");
                hold_round(&node).await?;
                note(&node, "billed");
            }
            Result::<()>::Ok(())
        });
        Ok(())
    }
}

//! Providers, lazy components and parallel starts.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::sync::Barrier;
use weavelet::testing::{Runner, Test, TestApp};
use weavelet::{App, Local, Ref, Result, async_trait};

struct Pool;

#[weavelet::interface]
trait Slow {
    async fn pid(&self) -> Result<u32>;
}

struct Sleeper;

#[weavelet::component(Slow, lazy)]
impl Sleeper {
    async fn start(_pool: Local<Pool>) -> Result<Self> {
        tracing::info!("start Slow");
        // Long enough for all the calls to meet here.
        tokio::time::sleep(Duration::from_millis(50)).await;
        Ok(Self)
    }

    async fn stop(&self) -> Result<()> {
        tracing::info!("stop Slow");
        Ok(())
    }
}

#[async_trait]
impl Slow for Sleeper {
    async fn pid(&self) -> Result<u32> {
        Ok(std::process::id())
    }
}

fn app() -> App {
    let open = async || {
        tracing::info!("open Pool");
        Ok(Pool)
    };
    let close = async |_: Local<Pool>| {
        tracing::info!("close Pool");
        Ok(())
    };
    App::new().add::<Sleeper>().provide(open).on_close(close)
}

fn events(app: &TestApp) -> Vec<String> {
    let lines = app.logs().into_iter().map(|line| line.message().to_owned());
    lines.filter(|line| line.ends_with(" Slow") || line.ends_with(" Pool")).collect()
}

#[weavelet::test(app)]
async fn a_lazy_component_starts_once_and_its_pool_is_closed_after_it(test: Test) -> Result<()> {
    let (runner, app) = (test.runner(), test.start()?);
    let slow = app.get::<dyn Slow>().await?;
    assert_eq!(events(&app), [""; 0]);
    let pids = try_join_all((0..50).map(|_| slow.pid())).await?;
    assert_eq!(pids[49] != std::process::id(), runner == Runner::Multi);
    app.stop().await?;
    assert_eq!(events(&app), ["open Pool", "start Slow", "stop Slow", "close Pool"]);
    assert_eq!(
        std::path::Path::new(&format!("/proc/{}", pids[0])).exists(),
        runner != Runner::Multi
    );
    Ok(())
}

#[weavelet::test(app)]
async fn a_lazy_component_that_nothing_calls_never_starts(test: Test) -> Result<()> {
    let app = test.start()?;
    app.get::<dyn Slow>().await?;
    app.stop().await?;
    assert_eq!(events(&app), [""; 0]);
    Ok(())
}

#[weavelet::interface]
trait Moody {
    async fn poke(&self) -> Result<()>;
}

struct Grump;

/// Its first start fails, and its second never ends.
#[weavelet::component(Moody, lazy)]
impl Grump {
    async fn start(has_tried: Local<AtomicBool>) -> Result<Self> {
        if !has_tried.swap(true, Ordering::Relaxed) {
            return Err("not now".into());
        }
        tracing::info!("stuck");
        std::future::pending().await
    }
}

#[async_trait]
impl Moody for Grump {
    async fn poke(&self) -> Result<()> {
        Ok(())
    }
}

fn moody() -> App {
    App::new().add::<Grump>().supply(AtomicBool::new(false))
}

#[weavelet::test(moody)]
async fn a_lazy_start_is_tried_again_and_holds_up_no_stop(test: Test) -> Result<()> {
    let app = test.start()?;
    let moody = app.get::<dyn Moody>().await?;
    harness::assert_has(
        &moody.poke().await.unwrap_err().to_string(),
        &["`Moody` failed to start: not now"],
    );
    tokio::select! {
        result = moody.poke() => panic!("{result:?}"),
        line = app.wait_for_log(|line| line.message() == "stuck") => drop(line),
    }
    app.stop().await
}

#[weavelet::interface]
trait Twin {}

struct Meeting;

impl Twin for Meeting {}

#[weavelet::component(Twin)]
impl Meeting {
    async fn start(both: Local<Barrier>) -> Result<Self> {
        tokio::time::timeout(harness::PATIENCE, both.wait()).await?;
        Ok(Self)
    }
}

#[weavelet::interface]
trait Parent {}

struct Waiting;

impl Parent for Waiting {}

#[weavelet::component(Parent, lazy)]
impl Waiting {
    async fn start(
        #[weavelet(name = "a")] _a: Ref<dyn Twin>,
        #[weavelet(name = "b")] _b: Ref<dyn Twin>,
    ) -> Result<Self> {
        Ok(Self)
    }
}

fn twins() -> App {
    App::new()
        .add_named::<Meeting>("a")
        .add_named::<Meeting>("b")
        .add::<Waiting>()
        .supply(Barrier::new(2))
}

#[weavelet::test(twins, local)]
async fn independent_components_start_in_parallel(test: Test) -> Result<()> {
    test.start()?.implementation::<Waiting>().await.map(drop)
}

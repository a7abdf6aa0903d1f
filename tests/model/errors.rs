//! Errors that serde cannot write, and fields that it leaves out.

use anyhow::Context;
use futures_util::stream;
use serde::{Deserialize, Serialize};
use weavelet::testing::{Runner, Test};
use weavelet::{App, Local, RemoteError, Result, Streaming, async_trait};

#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
enum Fault {
    #[error(transparent)]
    #[serde(with = "weavelet::as_text")]
    Crossing(anyhow::Error),
    #[error(transparent)]
    #[serde(skip)]
    Skipped(anyhow::Error),
    #[error(transparent)]
    Remote(#[from] RemoteError),
}

#[weavelet::interface]
trait Table {
    async fn crossing(&self) -> Result<(), Fault>;
    async fn skipped(&self) -> Result<(), Fault>;
    async fn rows(&self) -> Result<Streaming<u8, Fault>, Fault>;
}

struct Broken;

#[weavelet::component(Table)]
impl Broken {
    async fn start(_: Local<u16>) -> Result<Self> {
        Ok(Self)
    }
}

fn sql_error() -> anyhow::Error {
    anyhow::anyhow!("no such column").context("the query failed")
}

#[async_trait]
impl Table for Broken {
    async fn crossing(&self) -> Result<(), Fault> {
        Err(Fault::Crossing(sql_error()))
    }

    async fn skipped(&self) -> Result<(), Fault> {
        Err(Fault::Skipped(sql_error()))
    }

    async fn rows(&self) -> Result<Streaming<u8, Fault>, Fault> {
        Ok(Streaming::new(stream::iter([Err(Fault::Skipped(sql_error()))])))
    }
}

fn with_port(text: &'static str) -> App {
    App::new()
        .add::<Broken>()
        .provide_fallible(move || async move { text.parse::<u16>().context("no port") })
}

fn app() -> App {
    with_port("5432")
}

#[weavelet::test(app)]
async fn a_variant_crosses_with_its_text_and_its_causes(test: Test) -> Result<()> {
    let app = test.start()?;
    let Err(Fault::Crossing(error)) = app.get::<dyn Table>().await?.crossing().await else {
        panic!("the variant has changed");
    };
    assert_eq!(format!("{error:#}"), "the query failed: no such column");
    Ok(())
}

#[weavelet::test(app, rpc, multi)]
async fn an_error_that_cannot_be_encoded_is_logged_where_it_arose(test: Test) -> Result<()> {
    let app = test.start()?;
    assert!(matches!(app.get::<dyn Table>().await?.skipped().await, Err(Fault::Remote(_))));
    let line = app.wait_for_log(|line| line.message().contains("no such column")).await?;
    assert_eq!((line.level(), line.component()), ("error", "Table"));
    assert!(line.message().contains("weavelet::as_text"));
    Ok(())
}

#[weavelet::test(app, rpc)]
async fn so_is_one_in_a_stream(test: Test) -> Result<()> {
    let app = test.start()?;
    let mut rows = app.get::<dyn Table>().await?.rows().await?;
    assert!(matches!(rows.next().await, Some(Err(Fault::Remote(_)))));
    app.wait_for_log(|line| line.message().contains("no such column")).await.map(drop)
}

#[test]
fn a_provider_may_fail_with_an_error_type_of_its_own() {
    let ended = Runner::Local.run(
        || with_port("x"),
        async |test: Test| test.start()?.get::<dyn Table>().await.map(drop),
    );
    harness::assert_has(&ended.unwrap_err().to_string(), &["no port"]);
}

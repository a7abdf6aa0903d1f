//! What a test can do: fakes, logs, listeners and implementations.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use weavelet::testing::{Runner, Test};
use weavelet::{App, Error, Listener, Ref, Result, Shutdown, async_trait};
use weavelet_wire::transport::dial::Channel;

#[weavelet::interface]
#[mockall::automock]
trait Clock {
    async fn hour(&self, city: &str) -> Result<u8>;
}

struct Broken;

#[weavelet::component(Clock)]
impl Broken {
    async fn start() -> Result<Self> {
        Err(Error::msg("the spring has snapped"))
    }
}

#[async_trait]
impl Clock for Broken {
    async fn hour(&self, _: &str) -> Result<u8> {
        Ok(0)
    }
}

#[weavelet::interface]
trait Greeter {
    async fn greet(&self) -> Result<String>;
}

struct Polite(Ref<dyn Clock>);

#[weavelet::component(Greeter)]
impl Polite {
    async fn start(clock: Ref<dyn Clock>) -> Result<Self> {
        Ok(Self(clock))
    }
}

#[async_trait]
impl Greeter for Polite {
    async fn greet(&self) -> Result<String> {
        let hour = self.0.hour("Oslo").await?;
        tracing::warn!(hour, "greeting");
        Ok(if hour < 12 { "morning" } else { "evening" }.to_owned())
    }
}

struct Servers {
    grpc: Listener,
    raw: Listener,
}

#[weavelet::component(Main)]
impl Servers {
    async fn start(grpc: Listener, #[weavelet(name = "raw-tcp")] raw: Listener) -> Result<Self> {
        Ok(Self { grpc, raw })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let router = tonic::transport::Server::builder()
            .add_service(tonic_health::server::health_reporter().1);
        let raw = async {
            while let Some((mut stream, _)) = self.raw.accept().await {
                stream.write_all(b"hi").await?;
            }
            Ok(())
        };
        let (grpc, raw) =
            tokio::join!(router.serve_with_incoming_shutdown(self.grpc.clone(), shutdown), raw);
        grpc?;
        raw
    }
}

fn app() -> App {
    App::new().add::<Servers>().add::<Polite>().add::<Broken>()
}

#[weavelet::test(app)]
async fn a_mock_stands_in_and_logs_are_captured(test: Test) -> Result<()> {
    let mut clock = MockClock::new();
    clock.expect_hour().withf(|city| city == "Oslo").times(1).returning(|_| Ok(9));
    let (runner, app) = (test.runner(), test.fake::<dyn Clock>(Arc::new(clock)).start()?);
    assert_eq!(app.get::<dyn Greeter>().await?.greet().await?, "morning");
    let line = app.wait_for_log(|line| line.message() == "greeting").await?;
    assert_eq!(
        (line.level(), line.component(), line.field("hour")),
        ("warn", "Greeter", Some("9"))
    );
    assert_eq!(app.implementation::<Polite>().await.is_ok(), runner != Runner::Multi);
    Ok(())
}

#[weavelet::test(app)]
async fn a_start_that_fails_is_the_tests_error(test: Test) -> Result<()> {
    let error = test.start()?.get::<dyn Greeter>().await.unwrap_err();
    assert_eq!(error.to_string(), "`Clock` failed to start: the spring has snapped");
    Ok(())
}

/// It would fail if `Clock`, which it does not need, were started.
#[weavelet::test(app)]
async fn listeners_serve_tonic_and_raw_tcp(test: Test) -> Result<()> {
    let app = test.start()?;
    let mut text = String::new();
    tokio::net::TcpStream::connect(app.listener("raw-tcp").await?)
        .await?
        .read_to_string(&mut text)
        .await?;
    assert_eq!(text, "hi");
    let channel =
        Channel::connect(app.listener("grpc").await?, &"any".parse().unwrap(), None).await?;
    HealthClient::with_origin(channel, "http://any".parse()?)
        .check(HealthCheckRequest::default())
        .await?;
    Ok(())
}

/// `#[sqlx::test]` makes a runtime of the same kind.
#[tokio::test]
async fn the_kit_works_within_a_runtime_that_the_test_has() -> Result<()> {
    for runner in [Runner::Local, Runner::Rpc] {
        let body = async |test: Test| {
            let mut clock = MockClock::new();
            clock.expect_hour().returning(|_| Ok(20));
            let app = test.fake::<dyn Clock>(Arc::new(clock)).start()?;
            assert_eq!(app.get::<dyn Greeter>().await?.greet().await?, "evening");
            app.wait_for_log(|line| line.message() == "greeting").await
        };
        runner.run_async(app, body).await?;
    }
    Ok(())
}

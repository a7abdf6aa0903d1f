//! Interceptors act the same on local and remote calls.

use std::time::Duration;

use weavelet::intercept::{
    AccessLog, Call, CircuitBreaker, ConcurrencyLimit, Interceptor, Next, Outcome, RateLimit, Side,
};
use weavelet::testing::Test;
use weavelet::{App, CallContext, Error, RemoteErrorKind, Result, async_trait};

#[weavelet::interface]
trait Door {
    async fn knock(&self, how: &str) -> Result<String>;
}

#[derive(Default)]
struct Oak;

#[weavelet::component(Door)]
impl Oak {}

#[async_trait]
impl Door for Oak {
    async fn knock(&self, how: &str) -> Result<String> {
        tracing::info!("knocked: {how}");
        match how {
            "fail" => Err(Error::msg("no")),
            "panic" => panic!("no"),
            "hang" => std::future::pending().await,
            _ => Ok(CallContext::current().metadata("badge").unwrap_or_default().to_owned()),
        }
    }
}

#[weavelet::interface]
trait Elsewhere {}

struct Badge;

#[async_trait]
impl Interceptor for Badge {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        let badge = format!("{} to {}.{}", call.caller(), call.component(), call.method());
        CallContext::current().with_metadata("badge", badge).scope(next.run()).await
    }
}

struct Guard;

#[async_trait]
impl Interceptor for Guard {
    async fn intercept(&self, _: &Call, next: Next<'_>) -> Outcome {
        match CallContext::current().metadata("user") {
            Some(_) => next.run().await,
            None => next.refuse(RemoteErrorKind::Denied, "who are you"),
        }
    }
}

fn with(side: Side, interceptor: impl Interceptor) -> App {
    App::new().add::<Oak>().intercept(side, interceptor)
}

fn guarded() -> App {
    with(Side::Serving, AccessLog::new())
        .intercept(Side::Calling, Badge)
        .intercept_component::<dyn Door>(Side::Serving, Guard)
        .intercept_component::<dyn Elsewhere>(Side::Calling, RateLimit::new(0, Duration::MAX))
}

fn refusal(result: Result<String>) -> Option<RemoteErrorKind> {
    result.err()?.remote().filter(|error| !error.may_have_run()).map(|error| error.kind())
}

#[weavelet::test(guarded)]
async fn they_add_metadata_refuse_calls_and_see_outcomes(test: Test) -> Result<()> {
    let app = test.start()?;
    let door = app.get::<dyn Door>().await?;
    assert_eq!(refusal(door.knock("").await), Some(RemoteErrorKind::Denied));
    let known = || CallContext::current().with_metadata("user", "42");
    assert_eq!(known().scope(door.knock("")).await?, "external to Door.knock");
    known().scope(door.knock("fail")).await.unwrap_err();
    app.wait_for_log(|line| line.field("outcome") == Some("error")).await?;
    let outcomes: Vec<String> =
        app.logs().iter().filter_map(|line| line.field("outcome").map(str::to_owned)).collect();
    assert_eq!(outcomes, ["who are you", "ok", "error"]);
    Ok(())
}

#[weavelet::test(|| with(Side::Serving, ConcurrencyLimit::new(1)))]
async fn a_concurrency_limit_sheds_the_second_call(test: Test) -> Result<()> {
    let app = test.start()?;
    let door = app.get::<dyn Door>().await?;
    let second = async {
        app.wait_for_log(|line| line.message() == "knocked: hang").await?;
        door.knock("").await
    };
    let first_to_end =
        tokio::select! { first = door.knock("hang") => first, second = second => second };
    assert_eq!(refusal(first_to_end), Some(RemoteErrorKind::Overloaded));
    Ok(())
}

#[weavelet::test(|| with(Side::Serving, RateLimit::new(1, Duration::from_secs(3600))))]
async fn a_rate_limit_sheds_the_second_call(test: Test) -> Result<()> {
    let door = test.start()?.get::<dyn Door>().await?;
    door.knock("").await?;
    assert_eq!(refusal(door.knock("").await), Some(RemoteErrorKind::Overloaded));
    Ok(())
}

#[weavelet::test(|| with(Side::Calling, CircuitBreaker::new(2, Duration::from_secs(3600))))]
async fn a_breaker_opens_on_failures_and_not_on_answers(test: Test) -> Result<()> {
    let door = test.start()?.get::<dyn Door>().await?;
    for how in ["fail", "fail", "fail", "panic", "panic"] {
        assert_eq!(refusal(door.knock(how).await), None);
    }
    assert_eq!(refusal(door.knock("").await), Some(RemoteErrorKind::Unavailable));
    Ok(())
}

#[weavelet::test(|| with(Side::Calling, CircuitBreaker::new(1, Duration::from_secs(3600))))]
async fn a_call_that_was_overdue_already_opens_no_breaker(test: Test) -> Result<()> {
    let door = test.start()?.get::<dyn Door>().await?;
    let overdue = CallContext::current().with_timeout(Duration::ZERO).scope(door.knock("")).await;
    assert_eq!(refusal(overdue), Some(RemoteErrorKind::DeadlineExceeded));
    door.knock("").await.map(drop)
}

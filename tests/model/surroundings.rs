//! A call has the same surroundings, wherever its callee is.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};
use std::time::Duration;

use weavelet::testing::Test;
use weavelet::{App, CallContext, Ref, Result, async_trait};

#[weavelet::interface]
trait Accounts {
    async fn book(&self, what: &str) -> Result<()>;
}

#[derive(Default)]
struct Books;

#[weavelet::component(Accounts)]
impl Books {}

#[async_trait]
impl Accounts for Books {
    async fn book(&self, what: &str) -> Result<()> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        tracing::info!("booked a {what}");
        Ok(())
    }
}

#[weavelet::interface]
trait Transfers {
    #[weavelet(no_retry)]
    async fn transfer(&self, millis: u64) -> Result<()>;
}

struct Clerk(Ref<dyn Accounts>);

#[weavelet::component(Transfers)]
impl Clerk {
    async fn start(accounts: Ref<dyn Accounts>) -> Result<Self> {
        Ok(Self(accounts))
    }
}

#[async_trait]
impl Transfers for Clerk {
    async fn transfer(&self, millis: u64) -> Result<()> {
        self.0.book("debit").await?;
        tokio::time::sleep(Duration::from_millis(millis)).await;
        self.0.book("credit").await
    }
}

fn app() -> App {
    App::new().add::<Books>().add::<Clerk>()
}

/// Drives a future with no runtime, as a thread of rayon would.
fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Arc::new(Unpark(std::thread::current())).into();
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::park(),
        }
    }
}

#[weavelet::test(app)]
async fn the_calls_of_a_no_retry_method_outlast_its_callers_deadline(test: Test) -> Result<()> {
    let app = test.start()?;
    let transfers = app.get::<dyn Transfers>().await?;
    transfers.transfer(0).await?;
    let hurried =
        CallContext::current().with_timeout(Duration::from_secs(1)).with_log_field("turn", 2);
    assert!(hurried.scope(transfers.transfer(1500)).await.is_err());
    app.wait_for_log(|line| line.message() == "booked a credit" && line.field("turn") == Some("2"))
        .await?;
    Ok(())
}

#[weavelet::test(app)]
async fn a_thread_with_no_runtime_can_call(test: Test) -> Result<()> {
    let transfers = test.start()?.get::<dyn Transfers>().await?;
    let (done, result) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || done.send(block_on(transfers.transfer(0))));
    result.await?
}

#[weavelet::test(app)]
async fn a_log_field_is_on_the_callees_entries(test: Test) -> Result<()> {
    let app = test.start()?;
    let accounts = app.get::<dyn Accounts>().await?;
    let context = CallContext::current().with_log_field("request_id", "4f1c");
    context.scope(accounts.book("fee")).await?;
    let line = app.wait_for_log(|line| line.message() == "booked a fee").await?;
    assert_eq!(line.field("request_id"), Some("4f1c"));
    Ok(())
}

#[test]
fn a_task_does_not_see_the_metadata_of_the_call_that_drives_its_runtime() {
    let shared = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let user = || CallContext::current().metadata("user").map(str::to_owned);
    let others = shared.spawn(async move { user() });
    let method = async { shared.block_on(async { (user(), others.await.unwrap()) }) };
    let seen = block_on(CallContext::current().with_metadata("user", "ann").scope(method));
    assert_eq!(seen, (Some("ann".to_owned()), None));
}

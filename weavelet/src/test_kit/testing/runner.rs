//! Runs a test's body, and stops what it started.

use std::ffi::OsString;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tracing::Dispatch;
use tracing_subscriber::filter::{FilterExt, LevelFilter};
use tracing_subscriber::prelude::*;

use super::{Blueprint, Test, TestNodes, child};
use crate::App;
use crate::telemetry::logs::{self, LogLayer, Sink};

/// Where the components of a test run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Runner {
    /// All on one node, so that every call is local.
    Local,
    /// Each on a node of its own in this process, so that every call crosses a socket.
    Rpc,
    /// Each in a process of its own, which is this binary run again.
    Multi,
}

/// One run of a test's body.
pub(super) struct TestRun {
    pub(super) runner: Runner,
    /// The arguments that bring this binary to the same place again.
    pub(super) args: Vec<OsString>,
    pub(super) logs: Arc<Sink>,
    pub(super) deployment: Mutex<Option<Arc<TestNodes>>>,
}

impl Runner {
    /// The three runners.
    pub const ALL: [Self; 3] = [Self::Local, Self::Rpc, Self::Multi];

    /// Runs `body` and stops what it started. This is for benchmarks; tests have
    /// [`#[weavelet::test]`](macro@crate::test).
    ///
    /// Under [`Multi`](Self::Multi) this binary is run again with the same arguments, and there the
    /// first call of this function becomes a node and never returns. Give each call the same `app`.
    ///
    /// # Panics
    ///
    /// If a component's `run` has failed, unless `body` took that error from
    /// [`TestApp::stop`](super::TestApp::stop).
    pub fn run<F: Future>(
        self,
        app: impl FnOnce() -> App,
        body: impl FnOnce(Test) -> F,
    ) -> F::Output {
        // libtest names each thread after its test.
        match std::thread::current().name().filter(|&name| name != "main") {
            Some(test) => self.run_with(only(test), app(), body),
            None => self.run_with(std::env::args_os().skip(1).collect(), app(), body),
        }
    }

    /// The same, within a test that has a runtime of its own, as under `#[sqlx::test]` or
    /// `#[tokio::test]`. The test sees the log of its own thread, which by default is the only one there.
    ///
    /// # Panics
    ///
    /// As [`run`](Self::run) does, and under [`Multi`](Self::Multi), where each process would set the
    /// test's database up anew.
    pub async fn run_async<F: Future>(
        self,
        app: impl FnOnce() -> App,
        body: impl FnOnce(Test) -> F,
    ) -> F::Output {
        assert!(self != Self::Multi, "`run_async` works with `Runner::Local` and `Runner::Rpc`");
        let test_run = TestRun::new(self, Vec::new());
        let _capturing = tracing::dispatcher::set_default(&capture(&test_run.logs));
        test_run.perform(app(), body).await
    }

    fn run_with<F: Future>(
        self,
        args: Vec<OsString>,
        app: App,
        body: impl FnOnce(Test) -> F,
    ) -> F::Output {
        assert!(
            tokio::runtime::Handle::try_current().is_err(),
            "this test already has a runtime, as under `#[sqlx::test]`; call `Runner::run_async` in it"
        );
        let app = child::become_node_if_asked(app);
        let test_run = TestRun::new(self, args);
        let dispatch = capture(&test_run.logs);
        let _capturing = tracing::dispatcher::set_default(&dispatch);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .on_thread_start(move || {
                CAPTURING.set(Some(tracing::dispatcher::set_default(&dispatch)))
            })
            .on_thread_stop(|| CAPTURING.set(None))
            .build()
            .expect("cannot start a runtime for the test");
        runtime.block_on(test_run.perform(app, body))
    }
}

impl TestRun {
    fn new(runner: Runner, args: Vec<OsString>) -> Arc<Self> {
        Arc::new(Self {
            runner,
            args,
            logs: Arc::new(Sink::new(32 << 20)),
            deployment: Mutex::new(None),
        })
    }

    async fn perform<F: Future>(
        self: Arc<Self>,
        app: App,
        body: impl FnOnce(Test) -> F,
    ) -> F::Output {
        let _shown = ShowLogs(&self.logs);
        let blueprint = Blueprint { app, config: Vec::new() };
        let output = body(Test { test_run: Arc::clone(&self), blueprint }).await;
        let deployment = self.deployment.lock().take();
        if let Some(deployment) = deployment {
            deployment.stop().await.expect("the app did not stop cleanly");
        }
        output
    }
}

thread_local! {
    static CAPTURING: std::cell::Cell<Option<tracing::dispatcher::DefaultGuard>> = const { std::cell::Cell::new(None) };
}

/// A subscriber for the threads of one test.
fn capture(sink: &Arc<Sink>) -> Dispatch {
    // While only one subscriber exists, `tracing` asks whichever thread first meets an event
    // whether anyone wants it, and remembers the "no" of a thread that has none.
    static SECOND: LazyLock<Dispatch> =
        LazyLock::new(|| Dispatch::new(tracing::subscriber::NoSubscriber::new()));
    LazyLock::force(&SECOND);
    crate::call::Audit::turn_on();
    // A test may wait for an entry, so `RUST_LOG` can only add to what is kept.
    let filter = logs::filter().or(LevelFilter::INFO);
    tracing_subscriber::registry()
        .with(LogLayer::new(Arc::clone(sink)).without_output().with_filter(filter))
        .into()
}

/// Prints the log as the test ends, for the harness to show if it failed.
struct ShowLogs<'a>(&'a Sink);

impl Drop for ShowLogs<'_> {
    fn drop(&mut self) {
        self.0.page(0).items.iter().for_each(|entry| eprintln!("{}", entry.line(false)));
    }
}

fn only(test: &str) -> Vec<OsString> {
    ["--exact", test, "--nocapture", "--include-ignored"].map(OsString::from).into()
}

/// What `#[weavelet::test]` calls. `path` is the test's, with its crate.
pub fn run_test<F: Future>(
    runner: Runner,
    path: &str,
    app: impl FnOnce() -> App,
    body: impl FnOnce(Test) -> F,
) -> F::Output {
    runner.run_with(only(path.split_once("::").map_or(path, |(_, test)| test)), app(), body)
}

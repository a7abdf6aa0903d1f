#![doc = include_str!("../../guide/testing.md")]

mod child;
mod deployment;
mod log;
pub(crate) mod runner;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::blueprint::{Blueprint, Built};
use crate::call::InterfaceId;
use crate::{Component, Error, Interface, Ref, Result};
use deployment::TestNodes;
use runner::TestRun;

pub use log::LogLine;
pub use runner::Runner;

/// An app under test that has not started yet.
#[must_use = "nothing runs until `start`"]
pub struct Test {
    test_run: Arc<TestRun>,
    blueprint: Blueprint,
}

impl Test {
    /// The runner of this test.
    pub fn runner(&self) -> Runner {
        self.test_run.runner
    }

    /// Adds TOML to the test's `weaver.toml`, over what earlier calls gave. `WEAVER_CONFIG__…` variables are not read.
    pub fn config(mut self, toml: &str) -> Self {
        self.blueprint.add_config(toml);
        self
    }

    /// Puts `fake` in the place of the component `T`, which the app need not have.
    ///
    /// A fake always lives in the test's own process, so a clone of the `Arc` sees its calls.
    pub fn fake<T: Interface + ?Sized>(mut self, fake: Arc<T>) -> Self {
        self.blueprint.add_fake(None, fake);
        self
    }

    /// Like [`fake`](Self::fake), for a named instance.
    pub fn fake_named<T: Interface + ?Sized>(mut self, instance: &str, fake: Arc<T>) -> Self {
        self.blueprint.add_fake(Some(instance), fake);
        self
    }

    /// Checks the app. Each component starts when the test first asks for it, or for one above it.
    pub fn start(self) -> Result<TestApp> {
        let deployment = Arc::new(TestNodes::new(self.blueprint, &self.test_run)?);
        *self.test_run.deployment.lock() = Some(Arc::clone(&deployment));
        Ok(TestApp(deployment))
    }
}

/// An app under test. It is stopped when the test ends.
#[derive(Clone)]
pub struct TestApp(Arc<TestNodes>);

impl TestApp {
    /// The component `T`.
    pub async fn get<T: Interface + ?Sized>(&self) -> Result<Ref<T>> {
        self.0.edge(self.0.built.find(InterfaceId::of::<T>(), "")?).await.map(Ref::new)
    }

    /// A named instance of the component `T`.
    pub async fn get_named<T: Interface + ?Sized>(&self, instance: &str) -> Result<Ref<T>> {
        self.0.edge(self.0.built.find(InterfaceId::of::<T>(), instance)?).await.map(Ref::new)
    }

    /// The value that implements a component. Under [`Runner::Multi`] it is out of reach.
    pub async fn implementation<C: Component>(&self) -> Result<Arc<C>> {
        let name = std::any::type_name::<C>();
        let id =
            self.0.built.assembly.parts.iter().position(|part| part.recipe.implementation == name);
        let id = id.ok_or_else(|| {
            Error::msg(format_args!("the app does not use `{name}`, or a fake has its place"))
        })?;
        let value = self.0.value(id).await?.and_then(|value| value.downcast().ok());
        value.ok_or_else(|| {
            Error::msg(format_args!(
                "`{name}` is in another process; limit the test to `local, rpc`"
            ))
        })
    }

    /// The address of a listener, whose component is started if it has not been.
    pub async fn listener(&self, name: &str) -> Result<SocketAddr> {
        self.0.listener(name).await
    }

    /// Runs a [task](crate::App::task), after starting the components that it calls. Release tasks need no
    /// such call: they run before the first component starts.
    pub async fn task(&self, name: &str, args: &[&str]) -> Result<()> {
        self.0.task(name, Vec::from_iter(args.iter().map(|&arg| arg.to_owned())).into()).await
    }

    /// Has a [`Schedule`](crate::Schedule) run one round now, and waits for the end of that round. Its name
    /// is that of its parameter, or `Component.parameter`.
    pub async fn fire(&self, schedule: &str) -> Result<()> {
        self.0.fire(schedule).await
    }

    /// The test's own state directory, which is removed when it ends.
    pub fn state_dir(&self) -> &Path {
        self.0.state_dir.path()
    }

    /// What has been logged so far. Lines from other processes take a moment to arrive.
    pub fn logs(&self) -> Vec<LogLine> {
        self.0.logs.page(0).items.into_iter().map(LogLine).collect()
    }

    /// The first line that `matches`, waiting up to ten seconds for it.
    pub async fn wait_for_log(&self, matches: impl Fn(&LogLine) -> bool) -> Result<LogLine> {
        for _ in 0..2000 {
            match self.logs().into_iter().find(&matches) {
                Some(line) => return Ok(line),
                None => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
        Err(Error::msg("no such line was logged in ten seconds"))
    }

    /// Stops the app as SIGTERM would, callers first. The error is that of a `run` that failed.
    pub async fn stop(&self) -> Result<()> {
        self.0.stop().await
    }
}

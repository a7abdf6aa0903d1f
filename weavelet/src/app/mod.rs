//! An app: the list of its components, and what they share.

mod assembly;
mod binding;
mod choice;
mod settings;

use std::any::{TypeId, type_name};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;

use crate::call::intercept::{Interceptor, Side};
use crate::call::{Interface, InterfaceId};
use crate::component::{
    Component, FallibleProvider, Instance, Provider, Recipe, SettingsType, Shared, Validator,
};
use crate::{Local, Result};

pub(crate) use assembly::{Assembly, PartId};
pub(crate) use binding::Binding;
pub(crate) use settings::AppSettings;

/// The components of an app, and what they share.
///
/// ```no_run
/// # #[derive(Default)] struct Server;
/// # #[weavelet::component(Main)] impl Server {}
/// #[tokio::main]
/// async fn main() -> std::process::ExitCode {
///     weavelet::App::new().add::<Server>().run().await
/// }
/// ```
///
/// Mistakes, such as a dependency that is missing, are reported together before anything starts.
#[derive(Clone, Default)]
#[must_use = "an app does nothing until it is run"]
pub struct App {
    pub(crate) components: Vec<Registration>,
    pub(crate) locals: Vec<(TypeId, Recipe)>,
    pub(crate) tasks: Vec<Task>,
    /// Whether `main` has yet to supply some local values.
    pub(crate) is_partial: bool,
    closers: Vec<(TypeId, &'static str, Closer)>,
    tables: Vec<(String, SettingsType)>,
    validators: Vec<Validator>,
    interceptors: Vec<(Side, Option<InterfaceId>, Arc<dyn Interceptor>)>,
}

type Closer = Arc<dyn Fn(Shared) -> BoxFuture<'static, Result<()>> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Registration {
    pub(crate) interface: InterfaceId,
    pub(crate) instance: Option<String>,
    pub(crate) recipe: Recipe,
    /// Whether it takes the place of all others of its name, and ignores their settings.
    pub(crate) is_fake: bool,
}

#[derive(Clone)]
pub(crate) struct Task {
    name: String,
    is_release: bool,
    recipe: Recipe,
}

impl Registration {
    pub(crate) fn name(&self) -> String {
        self.interface.name(self.instance.as_deref())
    }
}

impl App {
    /// An app with no components.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a component.
    ///
    /// If several implement one interface, `weaver.toml` chooses, and only that one is used:
    ///
    /// ```toml
    /// [serviceweaver]
    /// implementations = { Store = "PostgresStore" }
    /// ```
    pub fn add<C: Component>(self) -> Self {
        self.register::<C>(None)
    }

    /// Adds a named instance of a component, with settings and a placement of its own.
    ///
    /// The instance `primary` of `Store` is `Store.primary` in both files. `start` asks for it with
    /// `#[weavelet(name = "primary")]`, or for all with [`Instances`](crate::Instances).
    pub fn add_named<C: Component>(self, instance: &str) -> Self {
        self.register::<C>(Some(instance.to_owned()))
    }

    fn register<C: Component>(mut self, instance: Option<String>) -> Self {
        let interface = InterfaceId::of::<C::Interface>();
        let recipe = Recipe::component::<C>();
        self.components.push(Registration { interface, instance, recipe, is_fake: false });
        self
    }

    /// Gives `value` to every component that takes a [`Local<T>`].
    pub fn supply<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        let value: Shared = Arc::new(value);
        let recipe = Recipe::new(type_name::<T>(), Vec::new(), move |_| {
            Box::pin(std::future::ready(Ok(Instance::plain(Arc::clone(&value)))))
        });
        self.locals.push((TypeId::of::<T>(), recipe));
        self
    }

    /// Builds a [`Local<T>`] with `provider`: once in a process, and only where one is needed.
    ///
    /// ```
    /// # use weavelet::{App, Config, Local, Result};
    /// # #[derive(serde::Deserialize)] struct Database { url: String }
    /// # struct Pool;
    /// # impl Pool { async fn connect(_: &str) -> Result<Self> { Ok(Self) } async fn close(&self) -> Result<()> { Ok(()) } }
    /// let app = App::new()
    ///     .settings::<Database>("database")
    ///     .provide(async |database: Config<Database>| Pool::connect(&database.url).await)
    ///     .on_close(async |pool: Local<Pool>| pool.close().await);
    /// ```
    pub fn provide<T, Params, P>(self, provider: P) -> Self
    where
        T: Send + Sync + 'static,
        P: Provider<T, Params>,
    {
        self.provide_fallible(provider)
    }

    /// As [`provide`](Self::provide), for a function with any error type that `start` may have, such as
    /// `anyhow::Error` or `sqlx::Error`.
    ///
    /// The two are apart because a closure that ends in `Ok(value)` does not say what its error type is.
    pub fn provide_fallible<T, Params, P>(mut self, provider: P) -> Self
    where
        T: Send + Sync + 'static,
        P: FallibleProvider<T, Params>,
    {
        self.locals.push((TypeId::of::<T>(), Recipe::provider(provider)));
        self
    }

    /// Adds one-off work, which an operator runs with `weaver task CONFIG TOPOLOGY NAME -- ARGS`.
    ///
    /// ```
    /// # use weavelet::{App, Ref, Result, TaskArgs};
    /// # #[weavelet::interface] trait Search { async fn reindex(&self, shard: &str) -> Result<()>; }
    /// let app = App::new().task("reindex", async |search: Ref<dyn Search>, shards: TaskArgs| {
    ///     for shard in shards.iter() {
    ///         search.reindex(shard).await?;
    ///     }
    ///     Ok(())
    /// });
    /// ```
    ///
    /// Its parameters are those of a [`Provider`], and also [`Ref`](crate::Ref)s and
    /// [`TaskArgs`](crate::TaskArgs). It runs in a process of its own, which starts no component and
    /// only the local values that it takes. Its calls go to the running deployment. An error is
    /// printed, and makes the exit code 1.
    pub fn task<Params>(self, name: &str, task: impl Provider<(), Params>) -> Self {
        self.add_task(name, false, Recipe::provider(task))
    }

    /// Adds a task that runs once for each release, before any of its nodes starts. It is the place for
    /// database migrations.
    ///
    /// Release tasks run in the order in which they were added, with no time limit. If one fails, the
    /// release does not start. A rollback does not run them. They cannot take a [`Ref`](crate::Ref),
    /// since no component is running yet.
    ///
    /// `cargo run`, `weaver up` and each test count as a release. So does a new certificate, and a run
    /// may be cut short. Write the task so that running it again does no harm.
    pub fn release_task<Params>(self, name: &str, task: impl Provider<(), Params>) -> Self {
        self.add_task(name, true, Recipe::provider(task))
    }

    fn add_task(mut self, name: &str, is_release: bool, recipe: Recipe) -> Self {
        self.tasks.push(Task { name: name.to_owned(), is_release, recipe });
        self
    }

    /// Calls `close` on the [`Local<T>`], once all that use it have stopped.
    pub fn on_close<T, Closed>(
        mut self,
        close: impl Fn(Local<T>) -> Closed + Send + Sync + 'static,
    ) -> Self
    where
        T: Send + Sync + 'static,
        Closed: Future<Output = Result<()>> + Send + 'static,
    {
        let closer: Closer = Arc::new(move |value| match value.downcast() {
            Ok(value) => Box::pin(close(Local(value))),
            Err(_) => Box::pin(std::future::ready(Ok(()))),
        });
        self.closers.push((TypeId::of::<T>(), type_name::<T>(), closer));
        self
    }

    /// Makes `[table]` of `weaver.toml` app-wide: every [`Config<T>`](crate::Config) is read from it.
    pub fn settings<T: DeserializeOwned + Send + Sync + 'static>(mut self, table: &str) -> Self {
        self.tables.push((table.to_owned(), SettingsType::of::<T>()));
        self
    }

    /// Holds all settings of type `T` to `rule`, in `weaver check` and before a node starts.
    pub fn validate<T: 'static>(
        mut self,
        rule: impl Fn(&T) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.validators.push(Arc::new(move |value| {
            value.downcast_ref().map_or(Ok(()), &rule).map_err(|error| error.to_string())
        }));
        self
    }

    /// Runs `interceptor` around all calls. See [`intercept`](crate::intercept).
    pub fn intercept(mut self, side: Side, interceptor: impl Interceptor) -> Self {
        self.interceptors.push((side, None, Arc::new(interceptor)));
        self
    }

    /// Runs `interceptor` around the calls to `T`, and to all its instances.
    pub fn intercept_component<T: Interface + ?Sized>(
        mut self,
        side: Side,
        interceptor: impl Interceptor,
    ) -> Self {
        self.interceptors.push((side, Some(InterfaceId::of::<T>()), Arc::new(interceptor)));
        self
    }
}

impl std::fmt::Debug for App {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.components.iter().map(Registration::name)).finish()
    }
}

#![doc = include_str!("../../guide/simulation.md")]

mod cluster;
mod execute;
mod schedule;
mod shrink;
mod streams;

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;

use crate::call::InterfaceId;
use crate::test_kit::blueprint::Blueprint;
use crate::{App, Interface, Ref, Result};
use cluster::Cluster;
use schedule::{ReplicaFaults, Schedule};

/// Operations on an app, and what must hold of it.
///
/// An error or a panic in any of these is a failure.
#[async_trait::async_trait]
pub trait Workload: Sized + Send + Sync + 'static {
    /// One thing that a client does.
    type Op: Clone + Debug + Send + 'static;

    /// Makes up an operation.
    fn generate(random: &mut Random) -> Self::Op;

    /// Gets the components that it needs, and sets them up. No faults are injected yet.
    async fn start(world: &World) -> Result<Self>;

    /// Does an operation, while others are under way. Its calls may fail, as in production.
    async fn apply(&self, op: Self::Op) -> Result<()>;

    /// Checks the invariant, once all operations have ended and faults have stopped.
    async fn check(&self) -> Result<()>;
}

/// The simulated deployment.
pub struct World(Arc<Cluster>);

impl World {
    /// The component `T`, which is started with all that it needs.
    pub async fn get<T: Interface + ?Sized>(&self) -> Result<Ref<T>> {
        self.get_named("").await
    }

    /// A named instance of the component `T`.
    pub async fn get_named<T: Interface + ?Sized>(&self, instance: &str) -> Result<Ref<T>> {
        self.0.edge(InterfaceId::of::<T>(), instance).await.map(Ref::new)
    }
}

/// Seeded randomness.
#[derive(Debug)]
pub struct Random(fastrand::Rng);

impl Random {
    /// A number in `range`; for an empty one, its start.
    pub fn range(&mut self, range: Range<u64>) -> u64 {
        if range.is_empty() { range.start } else { self.0.u64(range) }
    }

    /// True with this probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    /// One of `items`.
    ///
    /// # Panics
    ///
    /// If there are none.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.0.usize(..items.len())].clone()
    }
}

type Adjustment = Box<dyn Fn(&mut Blueprint)>;

/// Looks for a run of an app that breaks a [`Workload`]. See the [module](self).
#[must_use = "nothing happens until it is run"]
pub struct Simulation {
    app: Box<dyn Fn() -> App>,
    changes: Vec<Adjustment>,
    replicas: usize,
    operations: usize,
    faults: ReplicaFaults,
    seeds: Range<u64>,
}

impl Simulation {
    /// Calls `app` for each run. What that [supplies](App::supply) is shared by all replicas and
    /// outlives their restarts, as a database would.
    pub fn new(app: impl Fn() -> App + 'static) -> Self {
        Self {
            app: Box::new(app),
            changes: Vec::new(),
            replicas: 2,
            operations: 20,
            faults: ReplicaFaults { restarts: true, sickness: true },
            seeds: 0..500,
        }
    }

    /// Adds TOML to the app's `weaver.toml`.
    pub fn config(mut self, toml: &str) -> Self {
        let toml = toml.to_owned();
        self.changes.push(Box::new(move |blueprint| blueprint.add_config(&toml)));
        self
    }

    /// Puts what `make` returns, once for each run, in the place of the component `T`.
    pub fn fake<T: Interface + ?Sized>(mut self, make: impl Fn() -> Arc<T> + 'static) -> Self {
        self.changes.push(Box::new(move |blueprint| blueprint.add_fake(None, make())));
        self
    }

    /// How many replicas each component has; 2 by default. A singleton has one, unless it has `failover`.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas: replicas.max(1), ..self }
    }

    /// The most operations in one run; 20 by default.
    pub fn operations(self, operations: usize) -> Self {
        Self { operations: operations.max(1), ..self }
    }

    /// Whether replicas crash and start again, losing their memory; they do by default.
    pub fn restarts(self, restarts: bool) -> Self {
        Self { faults: ReplicaFaults { restarts, ..self.faults }, ..self }
    }

    /// Whether a replica may for a while be slow, fail every call or answer none; it may by default.
    pub fn sickness(self, sickness: bool) -> Self {
        Self { faults: ReplicaFaults { sickness, ..self.faults }, ..self }
    }

    /// The seeds to try, one run each; `0..500` by default. `WEAVER_SIM_SEED` replaces them with one.
    pub fn seeds(self, seeds: Range<u64>) -> Self {
        Self { seeds, ..self }
    }

    /// Tries each seed, and returns the first failure, shrunk. Call it outside any async runtime.
    ///
    /// # Panics
    ///
    /// If `WEAVER_SIM_SEED` holds anything but a seed.
    pub fn run<W: Workload>(&self) -> Result<(), Failure> {
        match chosen_seed() {
            Some(seed) => self.try_seed::<W>(seed),
            None => self.seeds.clone().try_for_each(|seed| self.try_seed::<W>(seed)),
        }
    }

    fn try_seed<W: Workload>(&self, seed: u64) -> Result<(), Failure> {
        let execute = |schedule: &Schedule<W::Op>| {
            let mut blueprint = Blueprint { app: (self.app)(), config: Vec::new() };
            self.changes.iter().for_each(|change| change(&mut blueprint));
            execute::execute::<W>(blueprint, self.replicas, schedule, seed).err()
        };
        let schedule = Schedule::generate(seed, self.operations, self.faults, W::generate);
        let Some(failure) = execute(&schedule) else { return Ok(()) };
        let (schedule, failure) = shrink::shrink(schedule, failure, execute);
        Err(Failure { replays: execute(&schedule).as_ref() == Some(&failure), ..failure })
    }
}

/// Passing over a mistyped seed would make a replay seem to succeed.
fn chosen_seed() -> Option<u64> {
    let variable = std::env::var("WEAVER_SIM_SEED").ok()?;
    let text = variable.trim();
    let seed = text.parse().ok();
    assert!(
        seed.is_some() || text.is_empty(),
        "WEAVER_SIM_SEED is {text:?}; set it to the number that a failure has printed, or unset it"
    );
    seed
}

/// A run that broke a [`Workload`]. It prints as its seed, its history and its error.
#[derive(Clone, PartialEq, Eq)]
pub struct Failure {
    seed: u64,
    error: String,
    history: Vec<String>,
    replays: bool,
}

impl Failure {
    /// The seed that leads to it.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// What happened in the shrunk run, one event a line.
    pub fn history(&self) -> &[String] {
        &self.history
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "seed {} fails: {}", self.seed, self.error)?;
        self.history.iter().try_for_each(|event| writeln!(f, "  {event}"))?;
        match self.replays {
            true => write!(f, "replay it with WEAVER_SIM_SEED={}", self.seed),
            false => write!(
                f,
                "it does not replay: the app uses real time, threads, I/O or randomness of its own"
            ),
        }
    }
}

impl Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}

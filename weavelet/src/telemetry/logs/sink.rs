//! Keeps recent entries, and knows whose they are.

use std::sync::OnceLock;

use parking_lot::{Mutex, RwLock};
use weavelet_wire::operator::control::Page;
use weavelet_wire::operator::telemetry::LogEntry;

use crate::base::context::{Origin, Scope};
use crate::base::ring::Ring;

pub(crate) struct Sink {
    recent: Mutex<Ring<LogEntry>>,
    node: OnceLock<&'static Origin>,
    components: RwLock<Vec<LogSource>>,
}

/// A component in this process, to which entries can be attributed.
pub(crate) struct LogSource {
    /// The path of the module that implements it.
    pub(crate) module: &'static str,
    pub(crate) has_listener: bool,
    pub(crate) origin: &'static Origin,
}

impl Sink {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            recent: Mutex::new(Ring::new(capacity)),
            node: OnceLock::new(),
            components: RwLock::default(),
        }
    }

    pub(crate) fn set_node(&self, node: &'static Origin) {
        self.node.get_or_init(|| node);
    }

    pub(super) fn node(&self) -> Option<&'static Origin> {
        self.node.get().copied()
    }

    pub(crate) fn add_sources(&self, sources: impl Iterator<Item = LogSource>) {
        self.components.write().extend(sources);
    }

    /// Says whose code is running. A task that a component spawned has no scope, so there it is the
    /// component nearest to `module`; of several, one with a listener, which is likely serving.
    pub(crate) fn origin(&self, module: &str) -> Option<&'static Origin> {
        let nearest = || {
            let shared = |name: &str| {
                name.split("::").zip(module.split("::")).take_while(|(a, b)| a == b).count()
            };
            let components = self.components.read();
            let ranked = components.iter().map(|c| ((shared(c.module), c.has_listener), c.origin));
            let (best, origin) = ranked.clone().max_by_key(|(rank, _)| *rank)?;
            (best.0 > 0 && ranked.filter(|(rank, _)| *rank == best).count() == 1).then_some(origin)
        };
        Scope::with(|scope| scope.origin).or_else(nearest).or_else(|| self.node())
    }

    pub(crate) fn push(&self, entry: LogEntry) {
        let weight = entry.weight();
        self.recent.lock().push(entry, weight);
    }

    pub(crate) fn page(&self, from: u64) -> Page<LogEntry> {
        self.recent.lock().page(from)
    }
}

//! Components and local values with their types erased, so that one lifecycle serves both.

use std::any::{Any, type_name};
use std::sync::Arc;

use super::{Component, FallibleProvider, Hook, Need, Supply};
use crate::base::shutdown::Shutdown;
use crate::call::{Dispatch, Interface};

pub(crate) type Shared = Arc<dyn Any + Send + Sync>;

/// How to make an [`Instance`].
#[derive(Clone)]
pub(crate) struct Recipe {
    /// The full name of the type.
    pub(crate) implementation: &'static str,
    pub(crate) module: &'static str,
    pub(crate) needs: Vec<Need>,
    pub(crate) singleton: bool,
    pub(crate) failover: bool,
    pub(crate) lazy: bool,
    pub(crate) start: Arc<dyn Fn(Supply) -> Hook<Instance> + Send + Sync>,
}

/// Something that has started.
pub(crate) struct Instance {
    pub(crate) value: Shared,
    /// What takes its calls; `None` for a local value.
    pub(crate) served: Option<Arc<dyn Dispatch>>,
    pub(crate) run: Option<Box<dyn Fn(Shutdown) -> Hook + Send + Sync>>,
    pub(crate) health: Option<Box<dyn Fn() -> Hook + Send + Sync>>,
    pub(crate) stop: Option<Box<dyn Fn() -> Hook + Send + Sync>>,
}

impl Recipe {
    pub(crate) fn new(
        implementation: &'static str,
        needs: Vec<Need>,
        start: impl Fn(Supply) -> Hook<Instance> + Send + Sync + 'static,
    ) -> Self {
        Self {
            implementation,
            module: "",
            needs,
            singleton: false,
            failover: false,
            lazy: false,
            start: Arc::new(start),
        }
    }

    pub(crate) fn component<C: Component>() -> Self {
        let super::Hooks {
            module,
            singleton,
            failover,
            lazy,
            upcast,
            needs,
            start,
            run,
            health,
            stop,
        } = C::hooks();
        let start = move |supply| -> Hook<Instance> {
            Box::pin(async move {
                let this = Arc::new(start(supply).await?);
                let bind = |hook: fn(Arc<C>) -> Hook| -> Box<dyn Fn() -> Hook + Send + Sync> {
                    let this = Arc::clone(&this);
                    Box::new(move || hook(Arc::clone(&this)))
                };
                let own = Arc::clone(&this);
                Ok(Instance {
                    run: run
                        .map(|run| Box::new(move |shutdown| run(Arc::clone(&own), shutdown)) as _),
                    health: health.map(bind),
                    stop: stop.map(bind),
                    served: Some(Arc::new(upcast(Arc::clone(&this)))),
                    value: this,
                })
            })
        };
        Self { module, singleton, failover, lazy, ..Self::new(type_name::<C>(), needs, start) }
    }

    pub(crate) fn provider<T: Send + Sync + 'static, Params, P: FallibleProvider<T, Params>>(
        provider: P,
    ) -> Self {
        Self::new(type_name::<T>(), P::needs(), move |supply| {
            let building = provider.call(supply);
            Box::pin(async { Ok(Instance::plain(Arc::new(building?.await?))) })
        })
    }

    /// A value that exists already, in place of a component.
    pub(crate) fn fake<T: Interface + ?Sized>(fake: Arc<T>) -> Self {
        Self::new("a fake", Vec::new(), move |_| {
            let served: Arc<dyn Dispatch> = Arc::new(Arc::clone(&fake));
            let instance = Instance { served: Some(served), ..Instance::plain(Arc::new(())) };
            Box::pin(std::future::ready(Ok(instance)))
        })
    }
}

impl Instance {
    pub(crate) fn plain(value: Shared) -> Self {
        Self { value, served: None, run: None, health: None, stop: None }
    }
}

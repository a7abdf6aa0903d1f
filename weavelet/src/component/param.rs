//! The parameters of `start`: what each asks for, and how it is handed over.

use std::any::TypeId;
use std::sync::Arc;

use super::{Lease, NodeInfo, Release, Schedule, SettingsType, Shared, TaskArgs};
use crate::base::shutdown::Shutdown;
use crate::call::Edge;
use crate::call::InterfaceId;
use crate::listener::Listener;
use crate::{Error, Result};

/// A type that `start` can take.
#[diagnostic::on_unimplemented(
    message = "`start` cannot take a `{Self}`",
    label = "not a dependency",
    note = "it can take `Ref<dyn Trait>`, `Option<Ref<dyn Trait>>`, `Instances<dyn Trait>`, `Config<T>`, \
            `Local<T>`, `Listener`, `Schedule`, `Lease`, `Release`, `Shutdown` and `NodeInfo`",
    note = "`Trait` needs `#[weavelet::interface]`, and the `T` of a `Config` needs `#[derive(Deserialize)]`"
)]
pub trait Param: Sized {
    /// What it asks for, given the parameter's name and the one in its attribute.
    fn need(own: &'static str, given: Option<&'static str>) -> Need;

    /// Builds it from the answer to its need.
    fn take(supply: &mut Supply) -> Option<Self>;
}

/// What a parameter of type `P` asks for.
pub fn need<P: Param>(
    own: &'static str,
    given: Option<&'static str>,
    cron: Option<&'static str>,
    retry: bool,
) -> Need {
    Need(match (P::need(own, given).0, given, cron.is_some() || retry) {
        (Wanted::Schedule(spec), None, _) => Wanted::Schedule(ScheduleSpec { cron, retry, ..spec }),
        (wanted @ (Wanted::Listener(_) | Wanted::Component(_, Which::One { .. })), _, false)
        | (wanted, None, false) => wanted,
        (_, Some(_), _) => Wanted::Misnamed(own),
        (_, None, true) => Wanted::NoSchedule(own),
    })
}

/// A schedule, as its parameter declares it.
#[derive(Clone, Copy)]
pub(crate) struct ScheduleSpec {
    pub(crate) name: &'static str,
    pub(crate) cron: Option<&'static str>,
    pub(crate) retry: bool,
}

/// What a parameter asks for.
#[derive(Clone)]
pub struct Need(pub(crate) Wanted);

#[derive(Clone)]
pub(crate) enum Wanted {
    Component(InterfaceId, Which),
    Settings(SettingsType),
    Listener(&'static str),
    Local(TypeId, &'static str),
    Shutdown,
    NodeInfo,
    Lease,
    Release,
    TaskArgs,
    Schedule(ScheduleSpec),
    /// A parameter whose `cron` or `retry` attribute means nothing.
    NoSchedule(&'static str),
    /// A parameter whose `name` attribute means nothing.
    Misnamed(&'static str),
}

#[derive(Clone, Copy)]
pub(crate) enum Which {
    One { instance: Option<&'static str>, optional: bool },
    All,
}

/// The answers to a component's needs, in their order.
pub struct Supply(pub(crate) std::vec::IntoIter<Supplied>);

pub(crate) enum Supplied {
    /// Each with its instance's name.
    Components(Vec<(String, Arc<Edge>)>),
    Value(Shared),
    Listener(Listener),
    Shutdown(Shutdown),
    NodeInfo(NodeInfo),
    Lease(Lease),
    Release(Release),
    TaskArgs(TaskArgs),
    Schedule(Schedule),
}

impl Supply {
    /// The next parameter.
    pub fn take<P: Param>(&mut self) -> Result<P> {
        P::take(self).ok_or_else(|| {
            Error::msg(format_args!("no `{}` is at hand", std::any::type_name::<P>()))
        })
    }

    pub(super) fn value<T: Send + Sync + 'static>(&mut self) -> Option<Arc<T>> {
        let Supplied::Value(value) = self.0.next()? else { return None };
        value.downcast().ok()
    }
}

macro_rules! plain_param {
    ($($type:ident: |$name:pat_param| $wanted:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl Param for $type {
            fn need(own: &'static str, given: Option<&'static str>) -> Need {
                let $name = given.unwrap_or(own);
                Need($wanted)
            }

            fn take(supply: &mut Supply) -> Option<Self> {
                if let Supplied::$type(value) = supply.0.next()? { Some(value) } else { None }
            }
        }
    )*};
}

plain_param! {
    Listener: |name| Wanted::Listener(name);
    Shutdown: |_| Wanted::Shutdown;
    NodeInfo: |_| Wanted::NodeInfo;
    Lease: |_| Wanted::Lease;
    Release: |_| Wanted::Release;
    TaskArgs: |_| Wanted::TaskArgs;
    Schedule: |name| Wanted::Schedule(ScheduleSpec { name, cron: None, retry: false });
}

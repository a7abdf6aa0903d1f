//! Settings.

use std::any::{Any, TypeId};
use std::ops::Deref;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use weaver_topology::Report;
use weaver_topology::settings::{Secrets, Settings};

use super::{Need, Param, Shared, Supply, Wanted};

/// A component's settings: its table of `weaver.toml`, read as a `T`. It is cheap to clone.
///
/// `[Catalog] page_size = 20` can be overridden by `WEAVER_CONFIG__CATALOG__PAGE_SIZE`. Unknown
/// keys are errors, and a missing table is an empty one. If `T` was given to
/// [`App::settings`](crate::App::settings), it is read from that app-wide table instead.
#[derive(Debug)]
pub struct Config<T>(Arc<T>);

impl<T> Clone for Config<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Config<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// For building a component by hand.
impl<T> From<T> for Config<T> {
    fn from(settings: T) -> Self {
        Self(Arc::new(settings))
    }
}

#[diagnostic::do_not_recommend]
impl<T: DeserializeOwned + Send + Sync + 'static> Param for Config<T> {
    fn need(_: &'static str, _: Option<&'static str>) -> Need {
        Need(Wanted::Settings(SettingsType::of::<T>()))
    }

    fn take(supply: &mut Supply) -> Option<Self> {
        supply.value().map(Self)
    }
}

/// A rule for settings of one type. It accepts a value of any other type.
pub(crate) type Validator = Arc<dyn Fn(&dyn Any) -> Result<(), String> + Send + Sync>;

/// The `T` of a `Config<T>`, erased.
#[derive(Clone, Copy)]
pub(crate) struct SettingsType {
    pub(crate) id: TypeId,
    pub(crate) name: &'static str,
    pub(crate) read: fn(&Settings, usize, Secrets, &[Validator], &mut Report) -> Option<Shared>,
}

impl SettingsType {
    pub(crate) fn of<T: DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self {
            id: TypeId::of::<T>(),
            name: std::any::type_name::<T>(),
            read: |settings, owner, secrets, validators, report| {
                let validate =
                    |value: &T| validators.iter().try_for_each(|validator| validator(value));
                Some(Arc::new(settings.extract(owner, secrets, validate, report)?))
            },
        }
    }
}

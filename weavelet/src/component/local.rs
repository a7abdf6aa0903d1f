//! Values that never leave their process.

use std::any::{TypeId, type_name};
use std::ops::Deref;
use std::sync::Arc;

use super::{Need, Param, Supply, Wanted};

/// A value shared by the components of one process, such as a database pool. It is cheap to clone.
///
/// It comes from [`App::supply`](crate::App::supply) or [`App::provide`](crate::App::provide), by
/// its type. For two of one type, wrap them in types of your own.
#[derive(Debug)]
pub struct Local<T>(pub(crate) Arc<T>);

impl<T> Clone for Local<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Local<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// For building a component by hand.
impl<T> From<T> for Local<T> {
    fn from(value: T) -> Self {
        Self(Arc::new(value))
    }
}

#[diagnostic::do_not_recommend]
impl<T: Send + Sync + 'static> Param for Local<T> {
    fn need(_: &'static str, _: Option<&'static str>) -> Need {
        Need(Wanted::Local(TypeId::of::<T>(), type_name::<T>()))
    }

    fn take(supply: &mut Supply) -> Option<Self> {
        supply.value().map(Self)
    }
}

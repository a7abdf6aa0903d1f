//! Functions that build a local value, or are a task.

use super::{Hook, Need, Param, Supply};
use crate::{Error, Result};

/// An async function that builds a `T`, for [`App::provide`](crate::App::provide).
///
/// It takes up to six of [`Config`](crate::Config) (of app-wide settings), [`Local`](crate::Local),
/// [`NodeInfo`](crate::NodeInfo) and [`Shutdown`](crate::Shutdown).
#[diagnostic::on_unimplemented(
    message = "this is not a provider",
    note = "write `async fn open(settings: Config<S>, other: Local<U>) -> weavelet::Result<T>`",
    note = "for another error type, use `provide_fallible`"
)]
pub trait Provider<T, Params>: FallibleProvider<T, Params> {}

/// The same with any error type that `start` may have, for
/// [`App::provide_fallible`](crate::App::provide_fallible).
#[diagnostic::on_unimplemented(
    message = "this is not a provider",
    note = "write `async fn open(settings: Config<S>, other: Local<U>) -> Result<T, E>`"
)]
pub trait FallibleProvider<T, Params>: Send + Sync + 'static {
    #[doc(hidden)]
    fn needs() -> Vec<Need>;

    #[doc(hidden)]
    fn call(&self, supply: Supply) -> Result<Hook<T>>;
}

macro_rules! provider {
    ($($param:ident)*) => {
        impl<T, F, Built, $($param: Param),*> Provider<T, ($($param,)*)> for F
        where
            F: Fn($($param),*) -> Built + Send + Sync + 'static,
            Built: Future<Output = Result<T>> + Send + 'static,
        {
        }

        impl<T, E, F, Built, $($param: Param),*> FallibleProvider<T, ($($param,)*)> for F
        where
            E: Into<Error>,
            F: Fn($($param),*) -> Built + Send + Sync + 'static,
            Built: Future<Output = Result<T, E>> + Send + 'static,
        {
            fn needs() -> Vec<Need> {
                vec![$($param::need("", None)),*]
            }

            #[allow(unused_mut, unused_variables, reason = "with no parameters")]
            fn call(&self, mut supply: Supply) -> Result<Hook<T>> {
                let building = self($(supply.take::<$param>()?),*);
                Ok(Box::pin(async { building.await.map_err(Into::into) }))
            }
        }
    };
}

provider!();
provider!(P1);
provider!(P1 P2);
provider!(P1 P2 P3);
provider!(P1 P2 P3 P4);
provider!(P1 P2 P3 P4 P5);
provider!(P1 P2 P3 P4 P5 P6);

//! Functions that build a local value.

use super::{Hook, Need, Param, Supply};
use crate::Result;

/// An async function that builds a `T`, for [`App::provide`](crate::App::provide).
///
/// It takes up to six of [`Config`](crate::Config) (of app-wide settings), [`Local`](crate::Local),
/// [`NodeInfo`](crate::NodeInfo) and [`Shutdown`](crate::Shutdown).
#[diagnostic::on_unimplemented(
    message = "this is not a provider",
    note = "write `async fn open(settings: Config<S>, other: Local<U>) -> weavelet::Result<T>`"
)]
pub trait Provider<T, Params>: Send + Sync + 'static {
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
            fn needs() -> Vec<Need> {
                vec![$($param::need("", None)),*]
            }

            #[allow(unused_mut, unused_variables, reason = "with no parameters")]
            fn call(&self, mut supply: Supply) -> Result<Hook<T>> {
                Ok(Box::pin(self($(supply.take::<$param>()?),*)))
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

//! Runs a call through a list of interceptors.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;

use super::{Call, Interceptor, Next, Outcome};
use crate::{RemoteError, RemoteErrorKind};

#[derive(Clone, Default)]
pub(crate) struct Chain(Vec<Arc<dyn Interceptor>>);

impl FromIterator<Arc<dyn Interceptor>> for Chain {
    fn from_iter<I: IntoIterator<Item = Arc<dyn Interceptor>>>(all: I) -> Self {
        Self(all.into_iter().collect())
    }
}

impl Chain {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) async fn around<R: Send>(
        &self,
        call: Call,
        is_error: fn(&R) -> bool,
        method: impl Future<Output = Result<R, RemoteError>> + Send,
    ) -> Result<R, RemoteError> {
        if self.is_empty() {
            return method.await;
        }
        // Boxed, so that a call with no interceptors does not carry their state.
        Box::pin(self.run(call, is_error, method)).await
    }

    async fn run<R: Send>(
        &self,
        call: Call,
        is_error: fn(&R) -> bool,
        method: impl Future<Output = Result<R, RemoteError>> + Send,
    ) -> Result<R, RemoteError> {
        // The result passes beside the interceptors, which need not know its type.
        let mut returned = None;
        let outcome = {
            let method = pin!(async {
                let caught = AssertUnwindSafe(method).catch_unwind().await;
                let result = caught.unwrap_or_else(|panic| Err(RemoteError::panicked(&*panic)));
                Outcome(result.map(|result| !is_error(returned.insert(result))))
            });
            Next { call: &call, rest: &self.0, method }.run().await
        };
        outcome.0?;
        let stray = "an interceptor returned the outcome of another call";
        returned.ok_or_else(|| RemoteError::interrupted(RemoteErrorKind::Unavailable, stray))
    }
}

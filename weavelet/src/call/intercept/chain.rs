//! Runs a call through a list of interceptors.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;

use super::{Call, Encoded, Inspect, Interceptor, Next, Outcome};
use crate::call::MethodSpec;
use crate::{RemoteError, RemoteErrorKind};

#[derive(Clone, Default)]
pub(crate) struct Chain {
    all: Vec<Arc<dyn Interceptor>>,
    pub(crate) reads_values: bool,
}

impl FromIterator<Arc<dyn Interceptor>> for Chain {
    fn from_iter<I: IntoIterator<Item = Arc<dyn Interceptor>>>(all: I) -> Self {
        let all = Vec::from_iter(all);
        Self { reads_values: all.iter().any(|interceptor| interceptor.reads_values()), all }
    }
}

impl Chain {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) async fn around<R: Send>(
        &self,
        call: Call,
        spec: &'static MethodSpec,
        inspect: &impl Inspect<R>,
        method: impl Future<Output = Result<R, RemoteError>> + Send,
    ) -> Result<R, RemoteError> {
        if self.is_empty() {
            return method.await;
        }
        // Boxed, so that a call with no interceptors does not carry their state.
        Box::pin(self.run(call, spec, inspect, method)).await
    }

    async fn run<R: Send>(
        &self,
        call: Call,
        spec: &'static MethodSpec,
        inspect: &impl Inspect<R>,
        method: impl Future<Output = Result<R, RemoteError>> + Send,
    ) -> Result<R, RemoteError> {
        // The result passes beside the interceptors, which need not know its type.
        let mut returned = None;
        let outcome = {
            let method = pin!(async {
                let caught = AssertUnwindSafe(method).catch_unwind().await;
                let result = caught.unwrap_or_else(|panic| Err(RemoteError::panicked(&*panic)));
                let read = result.as_ref().ok().filter(|_| self.reads_values);
                Outcome {
                    returned: read
                        .and_then(|value| Some(Box::new(Encoded(spec, inspect.encode(value)?)))),
                    ended: result.map(|result| !inspect.is_error(returned.insert(result))),
                }
            });
            Next { call: &call, rest: &self.all, method }.run().await
        };
        outcome.ended?;
        let stray = "an interceptor returned the outcome of another call";
        returned.ok_or_else(|| RemoteError::interrupted(RemoteErrorKind::Unavailable, stray))
    }
}

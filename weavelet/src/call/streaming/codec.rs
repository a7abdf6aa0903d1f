//! What the runtime does to the stream in an argument or a result, whose types it does not know.

use futures_util::{Stream, StreamExt};

use super::guard::{Step, guard};
use super::{Batches, StreamContext, Streaming, batch};
use crate::call::method::{Data, MethodError, MethodResult, Returns};

/// The functions for a `V` that may hold a stream.
pub(crate) struct StreamCodec<V> {
    /// Readies it for a reader in this process.
    pub(crate) guard: fn(&mut V, StreamContext),
    /// Takes it out, to be sent.
    pub(crate) send: fn(&mut V, StreamContext) -> Option<Batches>,
    /// Puts in one that is arriving.
    pub(crate) receive: fn(&mut V, Batches, StreamContext),
}

/// A stream, or a result with one. `M` keeps the impls of [`MethodError`] apart.
pub(crate) trait HoldsStream<M>: Sized {
    type Value: Data + Send;
    type Error: MethodError<M> + Send + 'static;

    const ITEM: Returns<Result<Self::Value, Self::Error>> = <_ as MethodResult<M>>::RETURNS;

    const CODEC: StreamCodec<Self> = StreamCodec {
        guard: |holder, context| {
            if let Some(stream) = holder.stream() {
                let steps = guard(std::mem::take(stream).map(Ok), context).inspect(|step| {
                    if let Ok(item @ Err(_)) = step {
                        Self::ITEM.passed_on(item);
                    }
                });
                *stream = for_reader(steps);
            }
        },
        send: |holder, context| {
            let (max_item, show) = (context.rules.max_item, context.show);
            let steps = guard(std::mem::take(holder.stream()?).map(Ok), context);
            Some(batch::encode(steps, Self::ITEM.write, show, max_item))
        },
        receive: |holder, batches, context| {
            if let Some(stream) = holder.stream() {
                *stream = for_reader(guard(batch::decode(batches, Self::ITEM.read), context));
            }
        },
    };

    fn stream(&mut self) -> Option<&mut Streaming<Self::Value, Self::Error>>;
}

fn for_reader<T, E: From<crate::RemoteError>>(
    steps: impl Stream<Item = Step<T, E>> + Send + 'static,
) -> Streaming<T, E> {
    Streaming::new(steps.map(|step| step.unwrap_or_else(|cut| Err(cut.into()))))
}

impl<T: Data + Send, E: MethodError<M> + Send + 'static, M> HoldsStream<M> for Streaming<T, E> {
    type Value = T;
    type Error = E;

    fn stream(&mut self) -> Option<&mut Self> {
        Some(self)
    }
}

impl<S: HoldsStream<M>, F, M> HoldsStream<M> for Result<S, F> {
    type Value = S::Value;
    type Error = S::Error;

    fn stream(&mut self) -> Option<&mut Streaming<S::Value, S::Error>> {
        self.as_mut().ok()?.stream()
    }
}

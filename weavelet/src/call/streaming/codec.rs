//! What the runtime does to the stream in an argument or a result, whose types it does not know.

use super::{Batches, StreamContext, Streaming, batch, guard};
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
                let on_error = |item: &_| Self::ITEM.passed_on(item);
                *stream = Streaming::new(guard::local(std::mem::take(stream), context, on_error));
            }
        },
        send: |holder, context| {
            let write = |item: &_, out: &mut _| (Self::ITEM.write)(item, out);
            Some(batch::encode(std::mem::take(holder.stream()?), context, write))
        },
        receive: |holder, batches, context| {
            if let Some(stream) = holder.stream() {
                *stream =
                    Streaming::new(batch::decode(batches, context, |from| (Self::ITEM.read)(from)));
            }
        },
    };

    fn stream(&mut self) -> Option<&mut Streaming<Self::Value, Self::Error>>;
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

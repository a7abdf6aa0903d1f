//! Streams as arguments and results.
//!
//! ```text
//! local:   Streaming → guard ───────────────────────────────────────────→ Streaming
//! remote:  Streaming → guard, encode → Batches ⇢ Batches → decode ───────→ Streaming
//! ```
//!
//! A call's payload holds nothing of its stream. The transport carries that beside it, as [`Batches`].

mod batch;
mod codec;
mod guard;
mod meter;
mod rules;
mod upload;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};

use crate::Error;

pub(crate) use batch::{Batches, MOST_BEFORE_LAST_ITEM, relay};
pub(super) use codec::{HoldsStream, StreamCodec};
pub(super) use guard::StreamContext;
pub(super) use meter::{StreamMeter, StreamMetrics};
pub(crate) use rules::{Role, StreamRules};
pub(super) use upload::Progress;
pub(crate) use upload::{Upload, UploadHandle};

#[doc = include_str!("../../guide/streaming.md")]
#[must_use = "dropping a stream cancels its writer"]
pub struct Streaming<T, E = Error>(
    /// `None` once it has ended.
    Option<BoxStream<'static, Result<T, E>>>,
);

impl<T, E> Streaming<T, E> {
    /// Makes one from any stream of results.
    pub fn new(stream: impl Stream<Item = Result<T, E>> + Send + 'static) -> Self {
        Self(Some(stream.boxed()))
    }

    /// The next item, or `None` at the end and ever after. It is cancel-safe.
    pub async fn next(&mut self) -> Option<Result<T, E>> {
        StreamExt::next(self).await
    }
}

/// A stream with no items.
impl<T, E> Default for Streaming<T, E> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T, E> Stream for Streaming<T, E> {
    type Item = Result<T, E>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let polled = self.0.as_mut().map_or(Poll::Ready(None), |inner| inner.poll_next_unpin(cx));
        if let Poll::Ready(None) = polled {
            self.0 = None;
        }
        polled
    }
}

impl<T, E> fmt::Debug for Streaming<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Streaming").finish_non_exhaustive()
    }
}

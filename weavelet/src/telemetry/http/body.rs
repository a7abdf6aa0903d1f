//! A body that counts its bytes.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http_body::{Body, Frame, SizeHint};

use crate::telemetry::metrics::HistogramCell;

pin_project_lite::pin_project! {
    /// The body of a request or a response that passes through an [`HttpLayer`](super::HttpLayer).
    pub struct MeasuredBody<B> {
        #[pin]
        inner: Option<B>,
        // What is sent in place of `inner`.
        fixed: Bytes,
        size: Size,
        ending: Option<Ending>,
    }
}

/// Comes when streams of events must end.
#[derive(Debug)]
pub(super) struct Ending(AssertUnwindSafe<Shared<BoxFuture<'static, ()>>>);

impl Ending {
    pub(super) fn new(future: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(AssertUnwindSafe(future.boxed().shared()))
    }
}

impl Clone for Ending {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.0.clone()))
    }
}

struct Size {
    /// A body that is never read still counts with the length that it declared.
    declared: u64,
    seen: u64,
    histogram: Option<&'static HistogramCell>,
}

impl Drop for Size {
    fn drop(&mut self) {
        self.histogram.inspect(|histogram| histogram.observe(self.declared.max(self.seen) as f64));
    }
}

impl<B: Body> MeasuredBody<B> {
    pub(super) fn new(inner: B, histogram: &'static HistogramCell) -> Self {
        let size =
            Size { declared: inner.size_hint().lower(), seen: 0, histogram: Some(histogram) };
        Self { inner: Some(inner), fixed: Bytes::new(), size, ending: None }
    }

    pub(super) fn until(self, ending: Option<Ending>) -> Self {
        Self { ending, ..self }
    }

    pub(super) fn fixed(text: &'static str) -> Self {
        Self {
            inner: None,
            fixed: text.into(),
            size: Size { declared: 0, seen: 0, histogram: None },
            ending: None,
        }
    }
}

impl<B: Body<Data = Bytes>> Body for MeasuredBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let mut this = self.project();
        if this.ending.take_if(|ending| ending.0.poll_unpin(cx).is_ready()).is_some() {
            this.inner.set(None);
        }
        let Some(inner) = this.inner.as_pin_mut() else {
            return Poll::Ready(
                (!this.fixed.is_empty()).then(|| Ok(Frame::data(std::mem::take(this.fixed)))),
            );
        };
        let frame = ready!(inner.poll_frame(cx));
        if let Some(Ok(frame)) = &frame {
            this.size.seen += frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().map_or(self.fixed.is_empty(), Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.inner
            .as_ref()
            .map_or_else(|| SizeHint::with_exact(self.fixed.len() as u64), Body::size_hint)
    }
}

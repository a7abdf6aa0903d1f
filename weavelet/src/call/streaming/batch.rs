//! Items as bytes. Each is written as a method's result is, and those that are ready travel together.

use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tokio::time::Instant;
use weavelet_wire::codec::{self, Decoder, Encoder};
use weaver_topology::ByteSize;

use super::{StreamContext, StreamMeter, Streaming};
use crate::call::method::show::{Show, log_unsent};
use crate::{RemoteError, RemoteErrorKind};

/// An encoded stream. Each batch holds whole items, and nothing follows an error.
pub(crate) type Batches = BoxStream<'static, Result<Bytes, RemoteError>>;

/// A batch that has this many bytes takes no further item.
pub(crate) const MOST_BEFORE_LAST_ITEM: usize = 64 << 10;
/// A source that computes its items never has to wait, but must not hold back the first for long.
const LONGEST_FILL: Duration = Duration::from_millis(1);

pub(super) fn encode<T: 'static, E: 'static>(
    source: Streaming<T, E>,
    context: StreamContext,
    write: impl Fn(&Result<T, E>, &mut Encoder) -> Result<(), codec::Error> + Send + 'static,
) -> Batches {
    let max_item = context.rules.max_item;
    let show = context.show;
    let mut open = source.0.map(|items| (items, context));
    let mut ending = None;
    let mut last_size = 0;
    let next = move |cx: &mut Context<'_>| {
        let Some((source, context)) = &mut open else { return Poll::Ready(ending.take().map(Err)) };
        // These outlive a panic, so that the items before it still arrive.
        let mut out = Encoder::with_means(context.means);
        let mut whole = 0;
        let has_ended = context.guard(cx, |cx, meter| {
            let began = Instant::now();
            let mut count = 0u32;
            while whole < MOST_BEFORE_LAST_ITEM {
                // It is read where it lies: moving a small item costs as much as encoding it.
                let polled = source.poll_next_unpin(cx);
                let Poll::Ready(next) = &polled else { return Ok(Poll::Pending) };
                let Some(item) = next else { return Ok(Poll::Ready(true)) };
                if count == 0 {
                    out.reserve(last_size);
                }
                write(item, &mut out).map_err(|error| unsent(item, show, &error))?;
                if out.as_bytes().len() - whole > max_item.0 {
                    return Err(too_large(out.as_bytes().len() - whole, max_item));
                }
                meter.iter_mut().for_each(|meter| meter.note(item));
                (whole, count) = (out.as_bytes().len(), count + 1);
                if count.is_power_of_two() && began.elapsed() > LONGEST_FILL {
                    break;
                }
            }
            Ok(Poll::Ready(false))
        });
        match has_ended {
            Ok(Poll::Ready(true)) => open = None,
            Err(cause) => ending = open.take().map(|(_, context)| context.fail(cause)),
            Ok(_) => {}
        }
        // A batch that is kept keeps its buffer, so only a source that fills batches gets a large one.
        last_size = if (MOST_BEFORE_LAST_ITEM..2 * MOST_BEFORE_LAST_ITEM).contains(&whole) {
            whole + 1024
        } else {
            0
        };
        match whole {
            1.. => Poll::Ready(Some(Ok(out.into_payload().split_to(whole)))),
            0 if open.is_some() => Poll::Pending,
            0 => Poll::Ready(ending.take().map(Err)),
        }
    };
    stream::poll_fn(next).boxed()
}

/// Nothing follows an error that cuts the stream, and `batches` is dropped then.
pub(super) fn decode<T, E: From<RemoteError>>(
    batches: Batches,
    context: StreamContext,
    read: impl Fn(&mut Decoder<'_>) -> Result<Result<T, E>, codec::Error> + Send,
) -> impl Stream<Item = Result<T, E>> + Send {
    let mut open = Some(Arriving { batches, batch: Bytes::new(), context });
    stream::poll_fn(move |cx| {
        let Some(own) = &mut open else { return Poll::Ready(None) };
        let has_item = !own.batch.is_empty() && !own.context.rules.is_draining();
        let cause = match if has_item { Poll::Ready(Ok(true)) } else { own.refill(cx) } {
            Poll::Pending => return Poll::Pending,
            Poll::Ready(Ok(false)) => return Poll::Ready(None),
            Poll::Ready(Err(cause)) => cause,
            Poll::Ready(Ok(true)) => {
                let mut decoder = Decoder::sharing(&own.batch);
                match read(&mut decoder) {
                    Ok(item) => {
                        own.batch.advance(own.batch.len() - decoder.remaining());
                        own.context.meter.iter_mut().for_each(|meter| meter.note(&item));
                        return Poll::Ready(Some(item));
                    }
                    Err(error) => uncoded("decode", &error),
                }
            }
        };
        Poll::Ready(open.take().map(|source| Err(source.context.fail(cause).into())))
    })
}

struct Arriving {
    batches: Batches,
    /// What has not been read of the last one.
    batch: Bytes,
    context: StreamContext,
}

impl Arriving {
    /// Whether there is another item.
    #[inline(never)]
    fn refill(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, RemoteError>> {
        self.context.meter.iter_mut().for_each(StreamMeter::publish);
        self.context.check_for_cut(cx)?;
        while self.batch.is_empty() {
            // An empty batch would otherwise keep the buffer that it lay in.
            self.batch = Bytes::new();
            match self.batches.poll_next_unpin(cx)? {
                Poll::Ready(Some(next)) => self.batch = next,
                Poll::Ready(None) => return Poll::Ready(Ok(false)),
                Poll::Pending => {
                    return self
                        .context
                        .watch_for_cut(cx)
                        .map_or_else(|cut| Poll::Ready(Err(cut)), |()| Poll::Pending);
                }
            }
        }
        Poll::Ready(Ok(true))
    }
}

#[cold]
fn unsent(item: &dyn std::any::Any, show: Show, error: &codec::Error) -> RemoteError {
    log_unsent(item, show, error);
    uncoded("encode", error)
}

#[cold]
fn too_large(size: usize, max_item: ByteSize) -> RemoteError {
    let cause =
        format_args!("an item of the stream is {size} bytes, and `max_message` is {max_item}");
    RemoteError::interrupted(RemoteErrorKind::TooLarge, cause)
}

#[cold]
fn uncoded(verb: &str, error: &codec::Error) -> RemoteError {
    let cause = format_args!("cannot {verb} an item of the stream: {error}");
    RemoteError::interrupted(RemoteErrorKind::Encoding, cause)
}

/// Parts a stream from its reader. The future feeds the new stream, and ends when that is dropped. If
/// the future is dropped first, the new stream ends with `cut`.
pub(crate) fn relay(
    mut from: Batches,
    cut: RemoteError,
) -> (impl Future<Output = ()> + Send, Batches) {
    let (sender, receiver) = tokio::sync::mpsc::channel(1);
    let feed = async move {
        while let Ok(room) = sender.reserve().await {
            let next = tokio::select! {
                biased;
                () = sender.closed() => return,
                next = from.next() => next,
            };
            let is_last = !matches!(next, Some(Ok(_)));
            room.send(next);
            if is_last {
                return;
            }
        }
    };
    let fed = stream::try_unfold((receiver, cut), async |(mut receiver, cut)| {
        match receiver.recv().await {
            Some(next) => Ok(next.transpose()?.map(|batch| (batch, (receiver, cut)))),
            None => Err(cut),
        }
    });
    (feed, fed.boxed())
}

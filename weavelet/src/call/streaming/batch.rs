//! Items as bytes. Each is written as a method's result is, and those that are ready travel together.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tokio::time::Instant;
use weavelet_wire::codec::{self, Decoder, Encoder};
use weaver_topology::ByteSize;

use super::guard::Step;
use crate::call::method::show::{Show, log_unsent};
use crate::{RemoteError, RemoteErrorKind};

/// An encoded stream. Each batch holds whole items, and nothing follows an error.
pub(crate) type Batches = BoxStream<'static, Result<Bytes, RemoteError>>;

/// A batch that has this many bytes takes no further item.
pub(crate) const MOST_BEFORE_LAST_ITEM: usize = 32 << 10;
/// A source that computes its items never has to wait, but must not hold back the first for long.
const LONGEST_FILL: Duration = Duration::from_millis(1);

pub(super) fn encode<T: 'static, E: 'static>(
    steps: impl Stream<Item = Step<T, E>> + Send + Unpin + 'static,
    write: fn(&Result<T, E>, &mut Encoder) -> Result<(), codec::Error>,
    show: Show,
    max_item: ByteSize,
) -> Batches {
    let (mut steps, mut ending) = (Some(steps), None);
    let write = move |item, out: &mut Encoder| {
        let start = out.as_bytes().len();
        write(&item, out).map_err(|error| {
            log_unsent(&item, show, &error);
            uncoded("encode", &error)
        })?;
        match out.as_bytes().len() - start {
            size if size > max_item.0 => Err(RemoteError::interrupted(
                RemoteErrorKind::TooLarge,
                format_args!(
                    "an item of the stream is {size} bytes, and `max_message` is {max_item}"
                ),
            )),
            _ => Ok(()),
        }
    };
    let next = move |cx: &mut Context<'_>| {
        let (mut out, mut whole, mut count, mut began) = (Encoder::default(), 0, 0u32, None);
        while let Some(source) = steps.as_mut().filter(|_| whole < MOST_BEFORE_LAST_ITEM) {
            let Poll::Ready(step) = source.poll_next_unpin(cx) else { break };
            match step.map(|step| write(step?, &mut out)) {
                Some(Ok(())) => (whole, count) = (out.as_bytes().len(), count + 1),
                last => (steps, ending) = (None, last.and_then(Result::err)),
            }
            if count.is_power_of_two()
                && began.get_or_insert_with(Instant::now).elapsed() > LONGEST_FILL
            {
                break;
            }
        }
        match whole {
            1.. => Poll::Ready(Some(Ok(out.into_payload().split_to(whole)))),
            0 if steps.is_some() => Poll::Pending,
            0 => Poll::Ready(ending.take().map(Err)),
        }
    };
    stream::poll_fn(next).boxed()
}

pub(super) fn decode<T, E>(
    mut batches: Batches,
    read: fn(&mut Decoder<'_>) -> Result<Result<T, E>, codec::Error>,
) -> impl Stream<Item = Step<T, E>> + Send + Unpin {
    let mut batch = Bytes::new();
    stream::poll_fn(move |cx| {
        while batch.is_empty() {
            // An empty batch would otherwise keep the buffer that it lay in.
            batch = Bytes::new();
            match ready!(batches.poll_next_unpin(cx)?) {
                Some(next) => batch = next,
                None => return Poll::Ready(None),
            }
        }
        let mut decoder = Decoder::new(&batch);
        let item = read(&mut decoder).map_err(|error| uncoded("decode", &error));
        batch.advance(batch.len() - decoder.remaining());
        Poll::Ready(Some(item))
    })
}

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

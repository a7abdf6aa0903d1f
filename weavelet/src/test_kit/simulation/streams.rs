//! The streams of simulated calls. One whose connection `breaks` is cut after its first batch.

use futures_util::{FutureExt, StreamExt, stream};

use crate::call::{Batches, UploadHandle, relay};
use crate::node::Node;
use crate::{RemoteError, RemoteErrorKind};

/// What the method reads. As on a real network, the caller keeps the stream until the method asks.
pub(super) fn argument(upload: UploadHandle, breaks: bool) -> Batches {
    let taken = async move {
        let Some((batches, reading)) = upload.take() else {
            return stream::iter([Err(cut())]).boxed();
        };
        let batches = batches.inspect(move |_| _ = &reading).boxed();
        if breaks { broken(batches) } else { batches }
    };
    taken.flatten_stream().boxed()
}

/// What the caller reads. It is cut if `writer` crashes.
pub(super) fn result(writer: &Node, batches: Batches, breaks: bool) -> Batches {
    let (feed, batches) = relay(batches, cut());
    writer.spawner.spawn(feed);
    if breaks { broken(batches) } else { batches }
}

fn broken(batches: Batches) -> Batches {
    batches.take(1).chain(stream::iter([Err(cut())])).boxed()
}

fn cut() -> RemoteError {
    let cause = "the stream was cut: the simulated connection broke; call again";
    RemoteError::interrupted(RemoteErrorKind::Unavailable, cause)
}

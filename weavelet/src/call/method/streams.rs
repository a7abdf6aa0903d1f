//! The functions for an argument or a result that is a [`Streaming`].

use weavelet_wire::codec::Decoder;

use super::codecs::{
    Arg, ArgSpec, Data, MethodError, MethodResult, Owned, ReturnSpec, Returns, owned,
};
use crate::call::streaming::{HoldsStream, Streaming};

/// An argument whose type is called `Streaming`: ours, or else a serde type of the app's own.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent to another node",
    label = "expected `Streaming<T>` or `Streaming<T, E>`, from `weavelet`",
    note = "`T` needs `#[derive(serde::Serialize, serde::Deserialize)]`",
    note = "`E` is `weavelet::Error`, `anyhow::Error`, or a serde type with `From<weavelet::RemoteError>`"
)]
pub trait StreamArg<M>: Sized {
    /// Its functions.
    const ARG: Owned<Self>;
}

/// The functions for such an argument. `M` is inferred.
pub const fn stream<S: StreamArg<M>, M>() -> Owned<S> {
    S::ARG
}

#[diagnostic::do_not_recommend]
impl<T: Data> StreamArg<()> for T {
    const ARG: Owned<Self> = owned();
}

#[diagnostic::do_not_recommend]
impl<T: Data + Send, E: MethodError<M> + Send + 'static, M> StreamArg<(M,)> for Streaming<T, E> {
    const ARG: Owned<Self> = Arg {
        write: |_, _| Ok(()),
        read: |_| Ok(Self::default()),
        stream: Some(Self::CODEC),
        spec: ArgSpec {
            shape: || format!("stream({})", (Self::ITEM.spec.shape)()),
            lost_fields: Self::ITEM.spec.lost_fields,
            blind_types: Self::ITEM.spec.blind_types,
            from_json: |json, out| {
                let items: Vec<T> =
                    serde_json::from_str(json).map_err(|error| error.to_string())?;
                let mut items = items.into_iter().map(Ok);
                items.try_for_each(|item| (Self::ITEM.write)(&item, out)).map_err(|e| e.to_string())
            },
            to_json: |_| Ok("null".to_owned()),
            is_stream: true,
        },
    };
}

#[diagnostic::do_not_recommend]
impl<T, E, F, M, N> MethodResult<(M, N)> for Result<Streaming<T, E>, F>
where
    T: Data + Send,
    E: MethodError<M> + Send + 'static,
    F: MethodError<N>,
{
    const RETURNS: Returns<Self> = Returns {
        write: |result, out| {
            out.write(&result.is_err())?;
            match result {
                Ok(_) => out.write(&()),
                Err(error) => error.write(out),
            }
        },
        read: |from: &mut Decoder<'_>| {
            (<Result<(), F> as MethodResult<N>>::RETURNS.read)(from)
                .map(|r| r.map(|()| Streaming::default()))
        },
        is_error: Result::is_err,
        fail: |error| Err(error.into()),
        stream: Some(Self::CODEC),
        spec: ReturnSpec {
            shape: || {
                let opening = <Result<(), F> as MethodResult<N>>::RETURNS.spec;
                format!("stream({}){}", (Self::ITEM.spec.shape)(), (opening.shape)())
            },
            lost_fields: || {
                let opening = <Result<(), F> as MethodResult<N>>::RETURNS.spec;
                &(Self::ITEM.spec.lost_fields)() | &(opening.lost_fields)()
            },
            blind_types: |means| {
                let opening = <Result<(), F> as MethodResult<N>>::RETURNS.spec;
                [(Self::ITEM.spec.blind_types)(means), (opening.blind_types)(means)].concat()
            },
            to_json: <Result<(), F> as MethodResult<N>>::RETURNS.spec.to_json,
            item_to_json: Some(Self::ITEM.spec.to_json),
        },
    };
}

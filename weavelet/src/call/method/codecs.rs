//! How the types in a method's signature are written and read.
//!
//! The macro asks for each type's bounds once, by making one of these tables of functions in a
//! constant. The traits exist for their compile errors.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::ops::Deref;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use weavelet_wire::codec::{self, Decoder, Encoder, FindMeans, is_blind, lost_fields, shape};

use super::show::log_unsent;
use super::{Args, Reply};
use crate::call::streaming::{Role, StreamCodec};
use crate::{RemoteError, RemoteErrorKind};

type Coded<T> = Result<T, codec::Error>;

/// The names of those types that might arrive as another variant, with no means to tell.
pub(crate) type BlindTypes = fn(FindMeans) -> Vec<&'static str>;

/// For a `T` that is read as an `R`.
fn blind<T: Serialize + ?Sized + 'static, R: Data>(means: FindMeans) -> Vec<&'static str> {
    Vec::from_iter(is_blind::<T, R>(means).then(std::any::type_name::<T>))
}

/// A type that can be an argument or a result.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent to another node",
    label = "not serialisable",
    note = "put `#[derive(serde::Serialize, serde::Deserialize)]` on it, or pass a type that has both",
    note = "a stream is a whole argument or result, written as `weavelet::Streaming<T>`"
)]
pub trait Data: Serialize + DeserializeOwned + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + 'static> Data for T {}

/// A type that can be an argument behind a reference.
#[diagnostic::on_unimplemented(
    message = "`&{Self}` cannot be sent to another node",
    label = "not serialisable",
    note = "put `#[derive(serde::Serialize, serde::Deserialize)]` on it, or pass a type that has both"
)]
pub trait BorrowedData: Serialize {
    /// The functions for `&Self` and for `Option<&Self>`.
    const CODECS: (Borrowed<Self>, Optional<Self>);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized + 'static> BorrowedData for T
where
    Box<T>: DeserializeOwned + Serialize,
{
    const CODECS: (Borrowed<T>, Optional<T>) = (
        Arg::new(|value, out| out.write_lent(value), blind::<T, Box<T>>),
        Arg::new(|value, out| out.write_optional(value), blind::<T, Box<T>>),
    );
}

/// The functions for an argument that `W` writes, and that is read as a `T`.
pub struct Arg<W, T> {
    /// Writes it.
    pub write: W,
    pub(super) read: fn(&mut Decoder<'_>) -> Coded<T>,
    pub(crate) stream: Option<StreamCodec<T>>,
    /// The part that has no type.
    pub spec: ArgSpec,
}

/// An argument `T`.
pub type Owned<T> = Arg<fn(&T, &mut Encoder) -> Coded<()>, T>;
/// An argument `&T`.
pub type Borrowed<T> = Arg<fn(&T, &mut Encoder) -> Coded<()>, Box<T>>;
/// An argument `Option<&T>`.
pub type Optional<T> = Arg<fn(Option<&T>, &mut Encoder) -> Coded<()>, Option<Box<T>>>;

/// What is known of an argument with its type erased.
#[derive(Clone, Copy)]
pub struct ArgSpec {
    pub(crate) shape: fn() -> String,
    pub(crate) lost_fields: fn() -> BTreeSet<String>,
    pub(crate) blind_types: BlindTypes,
    /// Reads the argument from JSON, and writes it as a caller would. A stream is read from an array,
    /// and written as one batch.
    pub(crate) from_json: fn(&str, &mut Encoder) -> Result<(), String>,
    /// Reads the argument, and gives its JSON.
    pub(crate) to_json: fn(&mut Decoder<'_>) -> Result<String, String>,
    /// Whether it is a stream.
    pub is_stream: bool,
}

impl<W, T: Data> Arg<W, T> {
    const fn new(write: W, blind_types: BlindTypes) -> Self {
        let from_json = |json: &str, out: &mut Encoder| {
            let value: T = serde_json::from_str(json).map_err(|error| error.to_string())?;
            out.write_exactly(&value).map_err(|error| error.to_string())
        };
        let spec = ArgSpec {
            shape: shape::<T>,
            lost_fields: lost_fields::<T>,
            blind_types,
            from_json,
            to_json: |from| {
                let value: T = read_arg(from).map_err(|error| error.to_string())?;
                serde_json::to_string(&value).map_err(|error| error.to_string())
            },
            is_stream: false,
        };
        Self { write, read: read_arg, stream: None, spec }
    }
}

/// What is lent as `&[u8]` is read as a `Vec<u8>`, which the decoder copies whole.
fn read_arg<T: Data>(from: &mut Decoder<'_>) -> Coded<T> {
    let mut value = None;
    if let Some(slot) = (&mut value as &mut dyn std::any::Any).downcast_mut::<Option<Box<[u8]>>>() {
        *slot = Some(from.read::<Vec<u8>>()?.into());
    }
    value.map_or_else(|| from.read_whole(), Ok)
}

/// The functions for an argument `T`.
pub const fn owned<T: Data>() -> Owned<T> {
    Arg::new(|value, out| out.write_exactly(value), blind::<T, T>)
}

/// The functions for an argument `&T`.
pub const fn borrowed<T: BorrowedData + ?Sized>() -> Borrowed<T> {
    T::CODECS.0
}

/// The functions for an argument `Option<&T>`.
pub const fn optional<T: BorrowedData + ?Sized>() -> Optional<T> {
    T::CODECS.1
}

/// The functions for a result `R`.
pub struct Returns<R> {
    pub(crate) write: fn(&R, &mut Encoder) -> Coded<()>,
    pub(crate) read: fn(&mut Decoder<'_>) -> Coded<R>,
    pub(crate) is_error: fn(&R) -> bool,
    pub(crate) fail: fn(RemoteError) -> R,
    pub(crate) stream: Option<StreamCodec<R>>,
    /// The part that has no type.
    pub spec: ReturnSpec,
}

/// What is known of a result with its type erased.
#[derive(Clone, Copy)]
pub struct ReturnSpec {
    pub(crate) shape: fn() -> String,
    pub(crate) lost_fields: fn() -> BTreeSet<String>,
    pub(crate) blind_types: BlindTypes,
    pub(crate) to_json: ToJson,
    /// Set if it is a stream.
    pub(crate) item_to_json: Option<ToJson>,
}

/// Reads a result, and gives the JSON of its value or of its error.
pub(crate) type ToJson = fn(&mut Decoder<'_>) -> Result<Result<String, String>, String>;

impl<R> Returns<R> {
    /// Encodes what a method returned.
    pub fn reply(&self, mut result: R, args: &Args) -> Result<Reply, RemoteError>
    where
        R: 'static,
    {
        let mut out = Encoder::with_means(args.spec.means);
        out.is_auditing = args.is_audited;
        (self.write)(&result, &mut out).map_err(|error| {
            log_unsent(&result, (args.spec.show)(), &error);
            uncoded("encode", &error)
        })?;
        let stream = self
            .stream
            .as_ref()
            .and_then(|codec| (codec.send)(&mut result, args.context(Role::Result)?));
        Ok(Reply {
            changed: out.changed,
            bytes: out.into_payload(),
            is_error: (self.is_error)(&result),
            stream,
        })
    }

    /// Takes in an error that a local method has returned. Whatever it says of that method's own
    /// calls, the caller's call has run.
    #[cold]
    pub(crate) fn passed_on(&self, result: &R) {
        RemoteError::mark_returned(|| drop((self.write)(result, &mut Encoder::lenient())));
    }

    pub(crate) fn decode(&self, reply: Bytes) -> Result<R, RemoteError> {
        let mut decoder = Decoder::sharing(&reply);
        let result = (self.read)(&mut decoder);
        let result = result.and_then(|result| decoder.finish().map(|()| result));
        result.map_err(|error| uncoded("decode", &error))
    }
}

fn uncoded(verb: &str, error: &codec::Error) -> RemoteError {
    RemoteError::interrupted(
        RemoteErrorKind::Encoding,
        format_args!("cannot {verb} the result: {error}"),
    )
}

/// The functions for a result `R`. `M` is inferred.
pub const fn returns<R: MethodResult<M>, M>() -> Returns<R> {
    R::RETURNS
}

/// What a method may return. `M` keeps the impls of [`MethodError`] apart.
#[diagnostic::on_unimplemented(
    message = "a method of an interface cannot return `{Self}`",
    label = "expected `Result<T>` or `Result<T, E>`",
    note = "`T` needs `#[derive(serde::Serialize, serde::Deserialize)]`, or is a `weavelet::Streaming` of such a type",
    note = "`E` is `weavelet::Error`, `anyhow::Error`, or a serde type with `From<weavelet::RemoteError>`",
    note = "put `#[serde(with = \"weavelet::as_text\")]` on a variant that holds `sqlx::Error`, `anyhow::Error` or the like"
)]
pub trait MethodResult<M>: Sized {
    /// Its functions.
    const RETURNS: Returns<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Data, E: MethodError<M>, M> MethodResult<M> for Result<T, E> {
    const RETURNS: Returns<Self> = Returns {
        write: |result, out| {
            out.write(&result.is_err())?;
            match result {
                Ok(value) => out.write_exactly(value),
                Err(error) => error.write(out),
            }
        },
        read: read_result,
        is_error: Result::is_err,
        fail: |error| Err(error.into()),
        stream: None,
        spec: ReturnSpec {
            shape: || format!("{}!{}", shape::<T>(), shape::<E::Wire>()),
            lost_fields: || &lost_fields::<T>() | &lost_fields::<E::Wire>(),
            blind_types: |means| [blind::<T, T>(means), blind::<E::Wire, E::Wire>(means)].concat(),
            to_json: |from| {
                let read = (<Self as MethodResult<M>>::RETURNS.read)(from);
                let json = match read.map_err(|error| uncoded("decode", &error).to_string())? {
                    Ok(value) => serde_json::to_string(&value).map(Ok),
                    Err(error) => error.to_json().map(Err),
                };
                json.map_err(|error| format!("the result cannot be written as JSON: {error}"))
            },
            item_to_json: None,
        },
    };
}

/// Inlined, so that the items of a stream are read straight into their place.
#[inline(always)]
fn read_result<T: Data, E: MethodError<M>, M>(from: &mut Decoder<'_>) -> Coded<Result<T, E>> {
    if from.read()? { from.read().map(|e| Err(E::from_wire(e))) } else { from.read_whole().map(Ok) }
}

/// What a method may fail with.
pub trait MethodError<M>: From<RemoteError> {
    /// What it travels as.
    type Wire: Data;

    /// Writes its `Wire`.
    fn write(&self, out: &mut Encoder) -> Coded<()>;

    /// Builds it from its `Wire`.
    fn from_wire(wire: Self::Wire) -> Self;

    /// How it is shown to a caller from outside.
    fn to_json(&self) -> serde_json::Result<String>;
}

impl<E: Data + From<RemoteError>> MethodError<()> for E {
    type Wire = Self;

    fn write(&self, out: &mut Encoder) -> Coded<()> {
        out.write_exactly(self)
    }

    fn from_wire(wire: Self) -> Self {
        wire
    }

    fn to_json(&self) -> serde_json::Result<String> {
        match (self as &dyn std::any::Any).downcast_ref::<crate::Error>() {
            Some(error) => serde_json::to_string(&error.to_string()),
            None => serde_json::to_string(self),
        }
    }
}

impl MethodError<anyhow::Error> for anyhow::Error {
    /// The messages from the outside in, down to the failed call that was the cause, if one was.
    type Wire = (Vec<String>, Option<RemoteError>);

    fn write(&self, out: &mut Encoder) -> Coded<()> {
        let above = self.chain().take_while(|cause| !cause.is::<RemoteError>());
        let remote = self.chain().find_map(|cause| cause.downcast_ref::<RemoteError>());
        out.write(&(above.map(ToString::to_string).collect::<Vec<_>>(), remote))
    }

    fn from_wire((mut messages, remote): Self::Wire) -> Self {
        // Dropping a chain recurses, and its length is the peer's choice.
        messages.truncate(256);
        let root = remote.map_or_else(|| Self::msg(messages.pop().unwrap_or_default()), Self::new);
        messages.into_iter().rfold(root, Self::context)
    }

    fn to_json(&self) -> serde_json::Result<String> {
        serde_json::to_string(&format!("{self:#}"))
    }
}

/// A borrowed argument that can be copied.
#[diagnostic::on_unimplemented(
    message = "a `no_retry` method cannot borrow `{Self}`",
    note = "it runs on if its caller goes away, and so needs a copy: derive `Clone`, or pass it by value"
)]
pub trait Keep: 'static {
    /// The copy.
    fn keep(&self) -> Box<dyn Borrow<Self> + Send + Sync>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + Sync> + ?Sized + 'static> Keep for T {
    fn keep(&self) -> Box<dyn Borrow<T> + Send + Sync> {
        Box::new(self.to_owned())
    }
}

/// A copy of a borrowed argument.
pub struct Kept<T: ?Sized>(Box<dyn Borrow<T> + Send + Sync>);

/// Copies a borrowed argument.
pub fn keep<T: Keep + ?Sized>(value: &T) -> Kept<T> {
    Kept(value.keep())
}

impl<T: ?Sized> Deref for Kept<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (*self.0).borrow()
    }
}

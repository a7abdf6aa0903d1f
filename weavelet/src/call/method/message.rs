//! Encoded arguments and results.
//!
//! A request is its arguments, one after another. A reply is a boolean that says whether the
//! method returned an error, then the value or the error.

use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;
use weavelet_wire::codec::{self, Decoder, Encoder};

use super::MethodSpec;
use super::codecs::Arg;
use crate::call::edge::Shown;
use crate::call::intercept::Encoded;
use crate::call::streaming::{Batches, Role, StreamContext, StreamRules};
use crate::{RemoteError, RemoteErrorKind};

/// A type whose equal values have equal encodings, as far as a bound can tell.
#[diagnostic::on_unimplemented(
    message = "calls cannot be routed by `{Self}`",
    note = "a routing key must implement `Hash`; derive it, or route by another argument"
)]
pub trait RouteKey {}

#[diagnostic::do_not_recommend]
impl<T: Hash + ?Sized> RouteKey for T {}

/// The arguments of a remote call, as they are written.
#[derive(Default)]
pub struct Request {
    pub(in crate::call) args: Encoder,
    key: Option<u64>,
    error: Option<codec::Error>,
    pub(in crate::call) stream: Option<Batches>,
}

impl Request {
    #[inline]
    pub(in crate::call) fn new(args: Encoder) -> Self {
        Self { args, key: None, error: None, stream: None }
    }

    /// Appends an argument.
    #[inline]
    pub fn arg(&mut self, write: impl FnOnce(&mut Encoder) -> Result<(), codec::Error>) {
        if self.error.is_none() {
            self.error = write(&mut self.args).err();
        }
    }

    /// Adds an argument to the routing key. `Hash` itself varies by platform, so its encoding is
    /// hashed; the bound keeps out `HashMap` and floats, where equal values may be written apart.
    pub fn key<T: RouteKey + ?Sized>(
        &mut self,
        write: impl FnOnce(&mut Encoder) -> Result<(), codec::Error>,
    ) {
        let mut key = Encoder::lenient();
        // An argument that cannot be written fails the call in `arg`.
        let _ = write(&mut key);
        self.key =
            Some(xxhash_rust::xxh3::xxh3_64_with_seed(key.as_bytes(), self.key.unwrap_or(0)));
    }

    /// Makes what a function has returned the routing key, as if that were an argument.
    pub fn computed_key<T: RouteKey + serde::Serialize>(&mut self, key: T) {
        self.key::<T>(|out| out.write(&key));
    }

    #[cold]
    pub(crate) fn shown(&self, spec: &'static MethodSpec) -> Shown {
        let copy = || Box::new(Encoded(spec, Bytes::copy_from_slice(self.args.as_bytes())));
        Shown(self.error.is_none().then(copy))
    }

    /// The routing key so far.
    pub fn routing_key(&self) -> Option<u64> {
        self.key
    }

    /// The payload and the routing key.
    pub(crate) fn finish(self) -> Result<(Bytes, Option<u64>), RemoteError> {
        match self.error {
            None => Ok((self.args.into_payload(), self.key)),
            Some(error) => Err(RemoteError::refused(
                RemoteErrorKind::Encoding,
                format_args!("cannot encode the arguments: {error}"),
            )),
        }
    }
}

/// The arguments of a remote call, as they are read.
pub struct Args {
    pub(super) spec: &'static MethodSpec,
    payload: Bytes,
    /// Where the next argument begins.
    next: usize,
    /// Set for a method that has streams.
    rules: Option<Arc<StreamRules>>,
    upload: Option<Batches>,
    /// Whether the result is to be [audited](crate::call::Audit).
    pub(in crate::call) is_audited: bool,
}

impl Args {
    pub(crate) fn new(
        spec: &'static MethodSpec,
        payload: Bytes,
        rules: Option<Arc<StreamRules>>,
        upload: Option<Batches>,
    ) -> Self {
        Self { spec, payload, next: 0, rules, upload, is_audited: false }
    }

    /// Reads the next argument.
    pub fn read<W, T>(&mut self, arg: &Arg<W, T>) -> Result<T, RemoteError> {
        let mut decoder = Decoder::sharing(&self.payload).skip(self.next);
        let mut value = (arg.read)(&mut decoder).map_err(unreadable)?;
        self.next = self.payload.len() - decoder.remaining();
        if let Some(codec) = &arg.stream
            && let Some((upload, context)) = self.upload.take().zip(self.context(Role::Argument))
        {
            (codec.receive)(&mut value, upload, context);
        }
        Ok(value)
    }

    /// Fails if more arguments were sent.
    pub fn finish(&mut self) -> Result<(), RemoteError> {
        Decoder::new(&std::mem::take(&mut self.payload))
            .skip(self.next)
            .finish()
            .map_err(unreadable)
    }

    pub(super) fn context(&self, role: Role) -> Option<StreamContext> {
        self.rules.as_ref().map(|rules| StreamContext::current(rules, self.spec, role))
    }
}

fn unreadable(error: codec::Error) -> RemoteError {
    RemoteError::refused(
        RemoteErrorKind::Encoding,
        format_args!("cannot decode the arguments: {error}"),
    )
}

/// What a method returned, encoded.
pub struct Reply {
    pub(crate) bytes: Bytes,
    pub(crate) is_error: bool,
    /// The type of a value that an audit has found would arrive changed.
    pub(crate) changed: Option<&'static str>,
    pub(crate) stream: Option<Batches>,
}

impl Reply {
    /// Whether these bytes of a reply are of an error that the method has returned.
    pub(crate) fn holds_error(bytes: &[u8]) -> bool {
        Decoder::new(bytes).read().unwrap_or(true)
    }
}

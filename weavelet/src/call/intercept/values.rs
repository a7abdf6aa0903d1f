//! A call's arguments and result, for the interceptors that ask for them.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use weavelet_wire::codec::{Decoder, Encoder};

use super::{Call, Outcome};
use crate::call::method::Reply;
use crate::call::{MethodSpec, Returns};
use crate::{Error, Result};

/// Arguments or a result, encoded as for a remote call.
#[derive(Clone)]
pub(crate) struct Encoded(pub(crate) &'static MethodSpec, pub(crate) Bytes);

impl std::fmt::Debug for Encoded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

/// What a chain must know of a result `R`.
pub(crate) trait Inspect<R>: Sync {
    fn is_error(&self, result: &R) -> bool;

    fn encode(&self, result: &R) -> Option<Bytes>;
}

impl<R> Inspect<R> for Returns<R> {
    fn is_error(&self, result: &R) -> bool {
        (self.is_error)(result)
    }

    fn encode(&self, result: &R) -> Option<Bytes> {
        let mut out = Encoder::default();
        (self.write)(result, &mut out).ok().map(|()| out.into_payload())
    }
}

/// For a result that is encoded already.
pub(crate) struct Replies;

impl Inspect<Reply> for Replies {
    fn is_error(&self, reply: &Reply) -> bool {
        reply.is_error
    }

    fn encode(&self, reply: &Reply) -> Option<Bytes> {
        Some(reply.bytes.clone())
    }
}

fn missing(what: &str) -> Error {
    Error::msg(format_args!(
        "the {what} cannot be read: have `Interceptor::reads_values` return true, and see that they can be serialised"
    ))
}

impl Call {
    /// The arguments, as if `T` were read from a JSON object with a key for each. `T` may be a struct with
    /// only some of them, or `serde_json::Value`. A stream is `null`. It is an error if an argument has
    /// no form in JSON, as a map with tuples for keys has none.
    ///
    /// This needs [`Interceptor::reads_values`](super::Interceptor::reads_values).
    pub fn arguments<T: DeserializeOwned>(&self) -> Result<T> {
        let Encoded(spec, bytes) = self.arguments.as_deref().ok_or_else(|| missing("arguments"))?;
        let mut from = Decoder::new(bytes);
        let entries = spec
            .args
            .iter()
            .map(|(name, arg)| Ok(format!("\"{name}\":{}", (arg.to_json)(&mut from)?)));
        let entries = entries.collect::<Result<Vec<_>, String>>().map_err(Error::msg)?;
        Ok(serde_json::from_str(&format!("{{{}}}", entries.join(",")))?)
    }
}

impl Outcome {
    /// What the method has returned, as if `T` or `E` were read from its JSON. A stream is `null`, and a
    /// [`weavelet::Error`](Error) is its message. It is an error if the call has [failed](Self::failure).
    ///
    /// This needs [`Interceptor::reads_values`](super::Interceptor::reads_values).
    pub fn result<T: DeserializeOwned, E: DeserializeOwned>(&self) -> Result<Result<T, E>> {
        self.ended.clone()?;
        let Encoded(spec, bytes) = self.returned.as_deref().ok_or_else(|| missing("results"))?;
        Ok(match (spec.returns.to_json)(&mut Decoder::new(bytes)).map_err(Error::msg)? {
            Ok(json) => Ok(serde_json::from_str(&json)?),
            Err(json) => Err(serde_json::from_str(&json)?),
        })
    }
}

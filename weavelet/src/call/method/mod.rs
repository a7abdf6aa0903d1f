//! A method of an interface: what the macro says of it, and how its values are encoded.

mod codecs;
pub mod means;
mod message;
pub mod show;
mod streams;

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::BoxFuture;
use weavelet_wire::peer::handshake::MethodOffer;

use crate::{RemoteError, RemoteErrorKind};
use codecs::{ArgSpec, ReturnSpec};

pub(crate) use codecs::ToJson;
pub use codecs::{Borrowed, Optional, Owned, Returns, borrowed, keep, optional, owned, returns};
pub(super) use codecs::{Data, MethodError, MethodResult};
pub(crate) use message::Reply;
pub use message::{Args, Request};
pub use streams::stream;

/// Reads a call's arguments, and gives their routing key.
type KeyOf = fn(Args) -> Result<Option<u64>, RemoteError>;

/// A method of a trait.
pub struct MethodSpec {
    /// Its name.
    pub name: &'static str,
    /// As written, without `&self`.
    pub signature: &'static str,
    /// Its arguments, by name.
    pub args: &'static [(&'static str, ArgSpec)],
    /// Its result.
    pub returns: ReturnSpec,
    /// Set if its arguments choose the replica.
    pub key: Option<KeyOf>,
    /// Whether one of its arguments is a stream.
    pub takes_stream: bool,
    /// Gives the function that shows its errors.
    pub show: fn() -> show::Show,
    /// Tells how values of its types can be compared.
    pub means: weavelet_wire::codec::FindMeans,
    /// Whether it may be sent again although it may have run.
    pub retry: bool,
    /// Whether it runs to its end once it has begun.
    pub no_retry: bool,
    /// Its own limit on time.
    pub timeout: Option<Duration>,
}

/// A method's timeout, where 0 is none.
pub const fn timeout(micros: u64) -> Option<Duration> {
    if micros == 0 { None } else { Some(Duration::from_micros(micros)) }
}

impl MethodSpec {
    pub(crate) fn returns_stream(&self) -> bool {
        self.returns.item_to_json.is_some()
    }

    pub(crate) fn has_stream(&self) -> bool {
        self.takes_stream || self.returns_stream()
    }

    /// The fields of its types that a remote call would lose.
    pub(crate) fn lost_fields(&self) -> BTreeSet<String> {
        let all =
            self.args.iter().map(|(_, arg)| arg.lost_fields).chain([self.returns.lost_fields]);
        all.flat_map(|lost_fields| lost_fields()).collect()
    }

    /// Its types that hold an untagged enum, and give no means to tell which variant would arrive.
    pub(crate) fn blind_types(&self) -> Vec<&'static str> {
        let all =
            self.args.iter().map(|(_, arg)| arg.blind_types).chain([self.returns.blind_types]);
        all.flat_map(|blind_types| blind_types(self.means)).collect()
    }

    /// What a peer compares with its own build before it calls the method.
    pub(crate) fn offer(&self) -> MethodOffer {
        let args = self.args.iter().map(|(name, arg)| format!("{name}={};", (arg.shape)()));
        // Two builds that differ on `no_retry` would disagree on what may be cancelled.
        let result = format!("{};{}", (self.returns.shape)(), self.no_retry);
        let shape: String = args.chain([result]).collect();
        MethodOffer {
            name: self.name.to_owned(),
            signature: self.signature.to_owned(),
            fingerprint: xxhash_rust::xxh3::xxh3_64(shape.as_bytes()),
            returns_stream: self.returns_stream(),
            is_routed: self.key.is_some(),
        }
    }
}

/// A method at work on encoded arguments.
pub type Dispatched = BoxFuture<'static, Result<Reply, RemoteError>>;

/// What a dispatcher answers to an index that it lacks.
pub fn no_such_method() -> Dispatched {
    let error = RemoteError::refused(RemoteErrorKind::Incompatible, "there is no such method");
    Box::pin(std::future::ready(Err(error)))
}

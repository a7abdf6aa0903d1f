//! Lets an error that serde cannot write cross a call, as its text and that of its causes.
//!
//! Put `#[serde(with = "weavelet::as_text")]` on the variant that holds it:
//!
//! ```
//! #[derive(Debug, serde::Serialize, serde::Deserialize)]
//! enum StoreError {
//!     NotFound,
//!     #[serde(with = "weavelet::as_text")]
//!     Other(anyhow::Error),
//!     Remote(weavelet::RemoteError),
//! }
//! ```
//!
//! After a remote call the variant is the same, but the error in it is made anew from an
//! [`io::Error`](std::io::Error) that holds the texts. So its type must have `From<io::Error>`, as
//! `anyhow::Error`, `sqlx::Error` and `Box<dyn Error + Send + Sync>` do; hold any other as one of these.
//! Callers cannot look inside it, so give the cases that they must tell apart variants of their own.

use std::error::Error;
use std::ops::Deref;
use std::{fmt, io};

use serde::{Deserialize, Deserializer, Serializer};

/// An error, or a pointer to one. `M` keeps the two apart.
#[doc(hidden)]
pub trait AsError<M> {
    fn as_error(&self) -> &(dyn Error + 'static);
}

impl<E: Error + 'static> AsError<()> for E {
    fn as_error(&self) -> &(dyn Error + 'static) {
        self
    }
}

impl<P: Deref<Target = dyn Error + Send + Sync>> AsError<((),)> for P {
    fn as_error(&self) -> &(dyn Error + 'static) {
        &**self
    }
}

/// Writes the texts, from the outside in.
pub fn serialize<M, S: Serializer>(error: &impl AsError<M>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(super::causes(error.as_error()).map(ToString::to_string).collect::<Vec<_>>())
}

/// Makes an error with those texts.
pub fn deserialize<'de, E: From<io::Error>, D: Deserializer<'de>>(from: D) -> Result<E, D::Error> {
    let texts = Vec::<String>::deserialize(from)?.into_iter().take(64).rev();
    let chain = texts.fold(None, |cause, text| Some(Box::new(Text { text, cause })));
    Ok(io::Error::other(*chain.unwrap_or_default()).into())
}

#[derive(Debug, Default)]
struct Text {
    text: String,
    cause: Option<Box<Self>>,
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl Error for Text {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}

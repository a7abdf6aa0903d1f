//! What a call fails with.

pub mod as_text;
mod remote;

use std::error::Error as StdError;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

pub use remote::{RemoteError, RemoteErrorKind};

/// A `Result` whose error is an [`Error`] unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The default error of a method: a message that can cross the network.
///
/// `?` makes one from any error, keeping the text of its causes. The original type is not kept,
/// even in a local call, so that moving a component changes nothing. Callers that must tell errors
/// apart need an error type of their own; see [`interface`](macro@crate::interface).
///
/// ```
/// fn port(text: &str) -> weavelet::Result<u16> {
///     match text.parse()? {
///         0 => Err(weavelet::Error::msg("0 is not a port")),
///         port => Ok(port),
///     }
/// }
/// assert_eq!(port("x").unwrap_err().to_string(), "invalid digit found in string");
/// ```
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename = "weavelet::Error")]
pub struct Error(Box<Inner>);

#[derive(Clone, Serialize, Deserialize)]
struct Inner {
    message: String,
    remote: Option<RemoteError>,
}

impl Error {
    /// An error with this message.
    pub fn msg(message: impl Display) -> Self {
        Self(Box::new(Inner { message: message.to_string(), remote: None }))
    }

    /// Says what was being done, in front of the message.
    #[must_use]
    pub fn context(mut self, context: impl Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// The failure of a call that caused this error, if one did.
    pub fn remote(&self) -> Option<&RemoteError> {
        self.0.remote.as_ref()
    }

    /// The error as a standard one, which this type cannot be and still come from any error by `?`.
    /// Into `anyhow::Error`, `?` converts it by itself.
    pub fn into_boxed_dyn_error(self) -> Box<dyn StdError + Send + Sync> {
        anyhow::Error::from(self).into()
    }
}

impl<E: Into<Box<dyn StdError + Send + Sync>> + 'static> From<E> for Error {
    fn from(error: E) -> Self {
        // Boxing an `anyhow::Error` hides the type of what is in it.
        let anyhow = (&error as &dyn std::any::Any).downcast_ref::<anyhow::Error>();
        let mut remote = anyhow.and_then(anyhow::Error::downcast_ref).cloned();
        let error = error.into();
        let mut message = String::new();
        for cause in causes(&*error) {
            // Many errors already quote their source.
            let text = cause.to_string();
            if !message.ends_with(&text) {
                message += if message.is_empty() { "" } else { ": " };
                message += &text;
            }
            remote = remote.or_else(|| cause.downcast_ref().cloned());
        }
        Self(Box::new(Inner { message, remote }))
    }
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source()).take(64)
}

impl From<Error> for anyhow::Error {
    fn from(error: Error) -> Self {
        let Inner { message, remote } = *error.0;
        let Some(remote) = remote else { return Self::msg(message) };
        // The message ends with the failure's own, which anyhow shows as the cause.
        let context = message.strip_suffix(&remote.to_string()).unwrap_or(&message);
        let context = context.trim_end_matches(": ").to_owned();
        let cause = Self::new(remote);
        if context.is_empty() { cause } else { cause.context(context) }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.message)
    }
}

/// The message alone, which is what `unwrap` and `main` should show.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

/// Logs the error and answers with a bare status, so that no internals reach the client: 503 or
/// 504 if a call was unavailable, overloaded or late, and otherwise 500.
#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Error {
    fn into_response(self) -> axum::response::Response {
        use http::StatusCode;
        tracing::error!(target: "http", "a request failed: {self}");
        let status = match self.remote().map(RemoteError::kind) {
            Some(RemoteErrorKind::Unavailable | RemoteErrorKind::Overloaded) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Some(RemoteErrorKind::DeadlineExceeded) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, format!("{status}\n")).into_response()
    }
}

/// The text that a panic was raised with.
pub(crate) fn panic_message(panic: &(dyn std::any::Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("(no message)")
}

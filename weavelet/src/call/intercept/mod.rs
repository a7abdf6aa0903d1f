//! Code that runs around calls, local and remote alike.
//!
//! An [`Interceptor`] sees who calls what, reads and adds metadata through
//! [`CallContext`](crate::CallContext), learns how the call ended, and may refuse it. It can read the
//! arguments and the result too, if it [asks for them](Interceptor::reads_values).
//!
//! ```
//! use weavelet::intercept::{AccessLog, Call, Interceptor, Next, Outcome, Side};
//! use weavelet::{App, CallContext, RemoteError, RemoteErrorKind, async_trait};
//!
//! struct SignedIn;
//!
//! #[async_trait]
//! impl Interceptor for SignedIn {
//!     async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
//!         if call.method() != "browse" && CallContext::current().metadata("user").is_none() {
//!             return next.refuse(RemoteErrorKind::Denied, "sign in first");
//!         }
//!         next.run().await
//!     }
//! }
//! # #[weavelet::interface] trait Orders {}
//!
//! let app = App::new()
//!     .intercept(Side::Serving, AccessLog::new())
//!     .intercept_component::<dyn Orders>(Side::Serving, SignedIn);
//! ```
//!
//! The first one added is the outermost. On the calling side an interceptor runs once for a call,
//! around all its retries; on the serving side, once for each attempt that arrives.

mod access_log;
mod breaker;
mod chain;
mod limits;
mod values;

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;

use crate::{RemoteError, RemoteErrorKind};

pub use access_log::AccessLog;
pub use breaker::CircuitBreaker;
pub(crate) use chain::Chain;
pub use limits::{ConcurrencyLimit, RateLimit};
pub(crate) use values::{Encoded, Inspect, Replies};

/// Runs around calls. See the [module](self).
#[async_trait::async_trait]
pub trait Interceptor: Send + Sync + 'static {
    /// Handles one call, by running or refusing `next`.
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome;

    /// Whether it uses [`Call::arguments`] or [`Outcome::result`]. This is asked once, at the start.
    ///
    /// With `true`, the values of each call that it intercepts are encoded, in a local call too. So add it
    /// with [`App::intercept_component`](crate::App::intercept_component) where one component is enough.
    fn reads_values(&self) -> bool {
        false
    }
}

/// Which end of a call an interceptor runs at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// In the caller's process.
    Calling,
    /// In the callee's process.
    Serving,
}

/// Who calls what.
#[derive(Clone, Debug)]
pub struct Call {
    pub(crate) caller: &'static str,
    pub(crate) component: &'static str,
    pub(crate) method: &'static str,
    pub(crate) side: Side,
    pub(crate) remote: bool,
    pub(crate) arguments: Option<Box<Encoded>>,
}

impl Call {
    /// The calling component's shortest name; `"external"` for `weaver call`, gRPC and tests. Under
    /// TLS it is `"unknown"` if the peer names a component that it does not host.
    pub fn caller(&self) -> &'static str {
        self.caller
    }

    /// The called component's shortest name, as in `Cart` or `Store.primary`.
    ///
    /// That becomes `shop::Cart` once another crate adds a `Cart`. To guard one component, use
    /// [`App::intercept_component`](crate::App::intercept_component) rather than compare names.
    pub fn component(&self) -> &'static str {
        self.component
    }

    /// The method's name.
    pub fn method(&self) -> &'static str {
        self.method
    }

    /// Which end this is.
    pub fn side(&self) -> Side {
        self.side
    }

    /// Whether the call crosses the network.
    pub fn is_remote(&self) -> bool {
        self.remote
    }
}

/// The rest of a call: the interceptors further in, then the method.
pub struct Next<'a> {
    call: &'a Call,
    rest: &'a [Arc<dyn Interceptor>],
    method: Pin<&'a mut (dyn Future<Output = Outcome> + Send)>,
}

impl Next<'_> {
    /// Goes on with the call.
    pub async fn run(self) -> Outcome {
        match self.rest.split_first() {
            Some((first, rest)) => first.intercept(self.call, Next { rest, ..self }).await,
            None => self.method.await,
        }
    }

    /// Ends the call here. The caller gets a [`RemoteError`] that says it did not run.
    pub fn refuse(self, kind: RemoteErrorKind, message: impl Display) -> Outcome {
        Outcome { ended: Err(RemoteError::refused(kind, message)), returned: None }
    }
}

/// How a call ended.
#[derive(Debug)]
#[must_use = "an interceptor returns the outcome"]
pub struct Outcome {
    /// Whether the method returned `Ok`, if it returned.
    ended: Result<bool, RemoteError>,
    returned: Option<Box<Encoded>>,
}

impl Outcome {
    /// Whether the method returned `Ok`.
    pub fn is_ok(&self) -> bool {
        matches!(self.ended, Ok(true))
    }

    /// Why the call failed, unless the method returned, with a value or with an error of its own.
    pub fn failure(&self) -> Option<&RemoteError> {
        self.ended.as_ref().err()
    }
}

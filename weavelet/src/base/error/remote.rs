//! The failure of a call, as opposed to an error that its method returned.

use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize, Serializer};

thread_local! {
    /// True within [`RemoteError::mark_returned`].
    static IS_RETURNING: Cell<bool> = const { Cell::new(false) };
}

/// Each error of a call that did not run holds a clone, so its count tells whether any exists.
static REFUSALS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A call failed for a reason that is not its method's own. Local calls can fail so too.
///
/// ```
/// # use weavelet::{RemoteError, RemoteErrorKind};
/// let error = RemoteError::refused(RemoteErrorKind::Overloaded, "too many uploads");
/// assert!(!error.may_have_run());
/// ```
#[derive(Deserialize)]
#[serde(rename = "weavelet::RemoteError")]
pub struct RemoteError(Box<Inner>);

#[derive(Serialize, Deserialize)]
struct Inner {
    kind: RemoteErrorKind,
    message: String,
    /// An error that is deserialised was returned by a method, which therefore ran.
    #[serde(skip)]
    did_not_run: AtomicBool,
    #[serde(skip)]
    _refusal: Option<Arc<()>>,
}

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RemoteErrorKind {
    /// The deadline passed while the method ran, or while the call waited for a replica.
    DeadlineExceeded,
    /// The call was shed, to keep within a limit.
    Overloaded,
    /// The arguments or the result exceed `max_message`, or the metadata exceeds 64 KiB.
    TooLarge,
    /// A value could not be serialised or deserialised.
    Encoding,
    /// The method panicked.
    Panicked,
    /// The replica's build lacks the method, or has other types for it.
    Incompatible,
    /// The caller may not make this call.
    Denied,
    /// The connection broke and the call could not be sent again, or the component is not running.
    #[serde(other)]
    Unavailable,
}

impl RemoteError {
    /// The error of a call that was not started: for an interceptor that refuses one.
    pub fn refused(kind: RemoteErrorKind, message: impl Display) -> Self {
        Self::new(kind, false, message)
    }

    /// The error of a call that may have run: for a fake.
    pub fn interrupted(kind: RemoteErrorKind, message: impl Display) -> Self {
        Self::new(kind, true, message)
    }

    #[cold]
    pub(crate) fn new(kind: RemoteErrorKind, may_have_run: bool, message: impl Display) -> Self {
        let message = message.to_string();
        let did_not_run = AtomicBool::new(!may_have_run);
        let _refusal = (!may_have_run).then(|| Arc::clone(&REFUSALS));
        Self(Box::new(Inner { kind, message, did_not_run, _refusal }))
    }

    #[cold]
    pub(crate) fn panicked(panic: &(dyn std::any::Any + Send)) -> Self {
        let message = format_args!("the method panicked: {}", super::panic_message(panic));
        Self::interrupted(RemoteErrorKind::Panicked, message)
    }

    /// Why the call failed.
    pub fn kind(&self) -> RemoteErrorKind {
        self.0.kind
    }

    /// False only if the method that *you* called surely did not start.
    ///
    /// When a method passes on the error of a call of its own, that method has run, and so this
    /// is true for its callers.
    pub fn may_have_run(&self) -> bool {
        !self.0.did_not_run.load(Relaxed)
    }

    /// Marks each error that `serialise` reaches as one that a method has returned, just as crossing
    /// the network would. Only serde can find them in an error type of the app's own. While the
    /// process holds no error of a refused call, there is nothing to mark, and nothing is serialised.
    pub(crate) fn mark_returned(serialise: impl FnOnce()) {
        if Arc::strong_count(&REFUSALS) > 1 {
            IS_RETURNING.set(true);
            serialise();
            IS_RETURNING.set(false);
        }
    }

    /// The error as the caller of `method` gets it.
    #[cold]
    pub(crate) fn of_call(self, method: &str) -> Self {
        let message = format_args!("{method}: {}", self.0.message);
        Self::new(self.kind(), self.may_have_run(), message)
    }

    /// For a call of which an earlier attempt may have run.
    pub(crate) fn after_attempt(mut self, may_have_run: bool) -> Self {
        *self.0.did_not_run.get_mut() &= !may_have_run;
        self
    }

    /// The payload of a failed reply. Unlike serde's form, it keeps whether the call ran.
    pub(crate) fn to_payload(&self) -> Vec<u8> {
        let fields = (self.kind(), self.may_have_run(), &self.0.message);
        weavelet_wire::codec::encode(&fields).unwrap_or_default()
    }

    pub(crate) fn from_payload(payload: &[u8]) -> Self {
        match weavelet_wire::codec::decode::<(_, _, &str)>(payload) {
            Ok((kind, may_have_run, message)) => Self::new(kind, may_have_run, message),
            Err(error) => Self::interrupted(RemoteErrorKind::Encoding, error),
        }
    }
}

impl Clone for RemoteError {
    fn clone(&self) -> Self {
        Self::new(self.kind(), self.may_have_run(), &self.0.message)
    }
}

impl Serialize for RemoteError {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.did_not_run.fetch_and(!IS_RETURNING.get(), Relaxed);
        serializer.serialize_newtype_struct("weavelet::RemoteError", &self.0)
    }
}

impl Display for RemoteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.message)
    }
}

impl fmt::Debug for RemoteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteError")
            .field("kind", &self.kind())
            .field("may_have_run", &self.may_have_run())
            .field("message", &self.0.message)
            .finish()
    }
}

/// By kind and message, so that an error type that holds one can derive `PartialEq`.
impl PartialEq for RemoteError {
    fn eq(&self, other: &Self) -> bool {
        (self.kind(), &self.0.message) == (other.kind(), &other.0.message)
    }
}

impl Eq for RemoteError {}

impl StdError for RemoteError {}

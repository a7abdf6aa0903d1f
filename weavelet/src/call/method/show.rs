//! Shows an error that cannot be encoded, if its type is `Debug`.
//!
//! An error type need not be `Debug`, so no bound can ask for it. The macro knows the concrete types,
//! and lets method lookup choose: `(&&Probe::<R>::NEW).show()` takes the first of these traits that fits.

use std::any::Any;
use std::fmt::Debug;
use std::marker::PhantomData;

use crate::Streaming;

/// Shows the error of a result, or of an item of its stream.
pub type Show = fn(&dyn Any) -> Option<String>;

/// Stands for the result type `R`.
pub struct Probe<R>(PhantomData<R>);

impl<R> Probe<R> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

fn error_of<T: 'static, E: Debug + 'static>(result: &dyn Any) -> Option<String> {
    result.downcast_ref::<Result<T, E>>()?.as_ref().err().map(|error| format!("{error:?}"))
}

/// For a result with a stream.
pub trait ShowStream {
    /// The function.
    fn show(self) -> Show;
}

impl<T: 'static, E: Debug + 'static, F: Debug + 'static> ShowStream
    for &&Probe<Result<Streaming<T, E>, F>>
{
    fn show(self) -> Show {
        |result| error_of::<Streaming<T, E>, F>(result).or_else(|| error_of::<T, E>(result))
    }
}

/// For any other result.
pub trait ShowResult {
    /// The function.
    fn show(self) -> Show;
}

impl<T: 'static, E: Debug + 'static> ShowResult for &&&Probe<Result<T, E>> {
    fn show(self) -> Show {
        error_of::<T, E>
    }
}

/// For an error that is not `Debug`.
pub trait ShowNothing {
    /// The function.
    fn show(&self) -> Show;
}

impl<R> ShowNothing for Probe<R> {
    fn show(&self) -> Show {
        |_| None
    }
}

/// The caller will learn only that something could not be encoded, so the rest is logged here.
/// The error comes last, since a long entry is cut short and the error may hold a backtrace.
#[cold]
pub(crate) fn log_unsent(value: &dyn Any, show: Show, cause: &dyn std::fmt::Display) {
    match show(value) {
        Some(error) => tracing::error!(
            target: "encoding",
            "cannot send an error to the caller: {cause}; put `#[serde(with = \"weavelet::as_text\")]` on its variant. The error is: {error}"
        ),
        None => tracing::error!(target: "encoding", "cannot send a value to another node: {cause}"),
    }
}

//! What all other layers build on: errors, a call's context, and small containers.

pub(crate) mod clock;
pub(crate) mod context;
pub(crate) mod error;
pub(crate) mod liveness;
pub(crate) mod lock;
pub(crate) mod outbound;
pub(crate) mod ring;
pub(crate) mod shutdown;
pub(crate) mod watched;

/// This machine's name.
pub(crate) fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

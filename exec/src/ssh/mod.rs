//! Work on other machines, with the system's ssh and the user's own settings for it.

mod driver;
mod login;
mod session;
mod up;

pub(crate) use driver::drive;
pub(crate) use up::up;

//! What nodes say to each other.

pub mod handshake;
pub mod preface;
pub mod pulse;
pub mod routing;
pub mod stream;

//! How to do things that take several parts of the library. This module holds only documentation.

#[doc = include_str!("splitting.md")]
pub mod splitting {}

#[doc = include_str!("wiring.md")]
pub mod wiring {}

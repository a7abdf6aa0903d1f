//! The programming model, under all three runners of the test kit.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod components;
mod intercept;
mod kit;
mod lifecycle;
mod simulation;
mod values;

#[test]
fn misuse_is_a_compile_error_that_says_what_to_write() {
    trybuild::TestCases::new().compile_fail("model/fail/*.rs");
}

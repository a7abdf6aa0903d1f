//! The programming model, under all three runners of the test kit.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod arguments;
mod components;
mod errors;
mod intercept;
mod jobs;
mod kit;
mod lifecycle;
mod misuse;
mod simulation;
mod streams;
mod surroundings;
mod values;

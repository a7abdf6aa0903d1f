//! A certificate that comes by ACME, as the replicas of a listener keep and share it.
//!
//! All that is known of one certificate is one [`Record`]. The processes of a host share it through a file
//! in a [`Store`], and hosts send it to each other. The later of two records replaces the earlier, whole.
//!
//! Only ordering needs weavelet's feature `acme`. Any release can answer a challenge from the files, as it
//! must while the next release stands by and orders.

mod record;
mod store;

pub use record::{Challenge, Pair, PendingOrder, Record};
pub use store::{Store, Turn, find_challenge};

//! Amounts of money.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The currency in which prices are set and orders are charged.
pub const HOME: &str = "EUR";

/// An amount in some currency.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Money {
    /// Its ISO 4217 code.
    pub currency: String,
    /// Hundredths of its unit.
    pub cents: u64,
}

impl Money {
    /// An amount in the shop's own currency.
    pub fn home(cents: u64) -> Self {
        Self { currency: HOME.to_owned(), cents }
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}.{:02}", self.currency, self.cents / 100, self.cents % 100)
    }
}

//! Prices as the visitor likes to see them.

use weavelet::{Error, Result, async_trait};

use crate::money::{HOME, Money};

/// Exchange rates.
#[weavelet::interface]
pub trait Currency {
    /// The codes of the currencies that are known.
    #[weavelet(retry)]
    async fn supported(&self) -> Result<Vec<String>>;
    /// `cents` of the shop's own currency in another, rounded to the nearest cent.
    #[weavelet(retry)]
    async fn convert(&self, cents: u64, to: &str) -> Result<Money>;
}

/// What 10,000 units of the shop's own currency buy. The figures are made up.
const RATES: [(&str, u64); 5] =
    [(HOME, 10_000), ("USD", 11_000), ("GBP", 8_500), ("CHF", 9_500), ("CAD", 15_000)];

/// Rates that never change.
#[derive(Default)]
pub struct FixedRates;

#[weavelet::component(Currency)]
impl FixedRates {}

#[async_trait]
impl Currency for FixedRates {
    async fn supported(&self) -> Result<Vec<String>> {
        Ok(RATES.map(|(code, _)| code.to_owned()).into())
    }

    async fn convert(&self, cents: u64, to: &str) -> Result<Money> {
        let (_, rate) = RATES
            .iter()
            .find(|(code, _)| *code == to)
            .ok_or_else(|| Error::msg("unknown currency"))?;
        let cents = (u128::from(cents) * u128::from(*rate) + 5_000) / 10_000;
        Ok(Money { currency: to.to_owned(), cents: cents.try_into()? })
    }
}

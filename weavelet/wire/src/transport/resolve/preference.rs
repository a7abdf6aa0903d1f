//! The priorities and weights of SRV records.

/// What SRV records say of a replica.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Preference {
    /// It gets calls only while none with a lower number can take them. The lowest is 0.
    pub priority: u16,
    /// Its share of calls, where the heaviest of its priority has 1.
    pub weight: f32,
}

impl Default for Preference {
    fn default() -> Self {
        Self { priority: 0, weight: 1.0 }
    }
}

impl Preference {
    /// From a record's priority and weight, and those of all records of its name.
    pub(crate) fn among((priority, weight): (u16, u16), all: &[(u16, u16)]) -> Self {
        let first = all.iter().map(|other| other.0).min().unwrap_or(priority);
        let heaviest = all.iter().filter(|other| other.0 == priority).map(|other| other.1).max();
        // RFC 2782 gives a weight of 0 "a very small chance" beside others.
        let weight = heaviest
            .filter(|&most| most > 0)
            .map_or(1.0, |most| f32::from(weight) / f32::from(most));
        Self { priority: priority - first, weight: weight.max(0.001) }
    }
}

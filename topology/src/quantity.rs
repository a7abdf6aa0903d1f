//! Durations and sizes, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::report::Invalid;

/// Reads a duration such as `30s` or `1m30s`, of at most a year.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    const REMEDY: &str = "write a number and a unit, such as \"500ms\", \"30s\" or \"5m\"";
    // humantime reads `5M` as five months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= YEAR => Ok(duration),
        Ok(_) => Err(Invalid::new(format!("`{text}` is longer than a year"), REMEDY)),
        Err(_) if text.parse::<f64>().is_ok() => {
            Err(Invalid::new(format!("the duration `{text}` has no unit"), REMEDY))
        }
        Err(_) => Err(Invalid::new(format!("`{text}` is not a duration"), REMEDY)),
    }
}

/// A number of bytes, read and shown with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub usize);

impl FromStr for ByteSize {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
        let unit: Option<usize> = match text[digits..].trim().to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            "kib" => Some(1 << 10),
            "mib" => Some(1 << 20),
            "gib" => Some(1 << 30),
            _ => None,
        };
        let bytes = unit.and_then(|unit| unit.checked_mul(text[..digits].parse().ok()?));
        bytes.map(Self).ok_or_else(|| {
            let remedy = "write a whole number and a unit, such as \"512KiB\" or \"64MiB\"";
            Invalid::new(format!("`{text}` is not a size"), remedy)
        })
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
        match units.into_iter().find(|(unit, _)| self.0 > 0 && self.0.is_multiple_of(*unit)) {
            Some((unit, name)) => write!(f, "{}{name}", self.0 / unit),
            None => write!(f, "{}B", self.0),
        }
    }
}

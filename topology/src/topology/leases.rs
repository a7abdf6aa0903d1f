//! `[leases]`.

use super::TopologySecret;
use crate::reader::Table;
use crate::report::{Problem, Report};
use crate::settings::Secret;
use crate::source::Located;

/// The URL of the PostgreSQL database that decides which replica of a singleton runs.
#[derive(Clone, Debug)]
pub struct Leases(pub Located<TopologySecret>);

impl Leases {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Option<Self> {
        let entry = table.require("postgres", "{ env = \"DATABASE_URL\" }", report);
        table.finish(report);
        let place = entry.as_ref()?.place.clone();
        let leases = Self(place.holding(TopologySecret::read(entry?, "leases.postgres", report)?));
        if let TopologySecret::Text(_) = leases.0.value
            && let Err(problem) = leases.url()
        {
            report.add(problem);
        }
        Some(leases)
    }

    /// Fetches the URL. An error never quotes it.
    pub fn url(&self) -> Result<Secret, Problem> {
        let place = &self.0.place;
        let url = self
            .0
            .fetch()
            .map_err(|cause| place.error(cause, "provide the database's URL there"))?;
        let url = url.expose().trim();
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            return Err(place.error("this is no URL of PostgreSQL", "begin it with `postgres://`"));
        }
        Ok(Secret::new(url))
    }
}

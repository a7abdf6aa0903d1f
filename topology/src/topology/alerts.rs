//! `[alerts]`.

use super::TopologySecret;
use crate::reader::Table;
use crate::report::{Problem, Report};
use crate::settings::Secret;
use crate::source::Located;

/// The URL that a deployment requests for as long as all is well.
#[derive(Clone, Debug)]
pub struct Heartbeat(pub Located<TopologySecret>);

impl Heartbeat {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Option<Self> {
        let entry = table.take("heartbeat");
        table.finish(report);
        let place = entry.as_ref()?.place.clone();
        let heartbeat =
            Self(place.holding(TopologySecret::read(entry?, "alerts.heartbeat", report)?));
        if let TopologySecret::Text(_) = heartbeat.0.value
            && let Err(problem) = heartbeat.url()
        {
            report.add(problem);
        }
        Some(heartbeat)
    }

    /// Fetches the URL. An error never quotes it.
    pub fn url(&self) -> Result<Secret, Problem> {
        let place = &self.0.place;
        let url = self
            .0
            .fetch()
            .map_err(|cause| place.error(cause, "provide the heartbeat's URL there"))?;
        let url = url.expose().trim();
        let rest = url.strip_prefix("https://").or(url.strip_prefix("http://")).unwrap_or_default();
        let host = rest.split(['/', '?']).next().unwrap_or_default();
        if host.is_empty() || host.contains('@') || !url.bytes().all(|byte| byte.is_ascii_graphic())
        {
            let help = "begin it with `https://`, and leave out spaces and any `user:password@`";
            return Err(place.error("`heartbeat` is not a URL", help));
        }
        Ok(Secret::new(url))
    }
}

//! Holds `weaver.toml` against the app.

use std::collections::BTreeMap;

use weaver_topology::settings::{Secrets, Settings};
use weaver_topology::{Config, Problem, Report, ScheduleInfo, is_own_table};

use super::{Assembly, Binding, PartId};
use crate::component::{ScheduleSpec, Timetable};

/// All that `weaver.toml` and the variables say to the app's parts.
pub(crate) struct AppSettings {
    pub(crate) tables: Settings,
    /// By component and parameter.
    pub(crate) timetables: BTreeMap<(PartId, &'static str), Timetable>,
}

impl AppSettings {
    pub(crate) fn schedules(&self, id: PartId) -> Vec<ScheduleInfo> {
        let timetables = self.timetables.iter().filter(|((owner, _), _)| *owner == id);
        let describe = |((_, name), timetable): (&(PartId, &str), &Timetable)| ScheduleInfo {
            name: (*name).to_owned(),
            cron: timetable.text.clone(),
            next: timetable.upcoming(),
        };
        timetables.map(describe).collect()
    }
}

const CRON_FORM: &str = "write it like \"0 3 * * *\" or \"0 3 * * * Europe/Berlin\"";

impl Assembly {
    /// Takes the schedules' expressions out of `settings`, or else from their attributes.
    fn timetables(
        &self,
        settings: &mut Settings,
        report: &mut Report,
    ) -> BTreeMap<(PartId, &'static str), Timetable> {
        let mut timetables = BTreeMap::new();
        for (id, part) in self.parts.iter().enumerate() {
            for binding in &part.bindings {
                let &Binding::Schedule(ScheduleSpec { name, cron, .. }) = binding else { continue };
                let parse =
                    |text: &str| text.parse().map_err(|cause| (cause, CRON_FORM.to_owned()));
                let timetable = settings.take(id, name, parse, report).or_else(|| {
                    let own = cron.map_or_else(
                        || Err("it has no `#[weavelet(cron = \"…\")]`".to_owned()),
                        str::parse,
                    );
                    let message = |cause| {
                        format!("the schedule `{}.{name}` is not valid: {cause}", part.label)
                    };
                    own.map_err(|cause| report.add(Problem::error(message(cause), CRON_FORM))).ok()
                });
                timetables.extend(timetable.map(|timetable| ((id, name), timetable)));
            }
        }
        timetables
    }

    /// Gives each table and variable to its owner, and reports those that have none.
    pub(crate) fn assign(
        &self,
        config: &Config,
        variables: impl IntoIterator<Item = (String, String)>,
        report: &mut Report,
    ) -> AppSettings {
        config.check(&self.manifest, report);
        let mut owners: Vec<&str> =
            self.manifest.components.iter().map(|c| c.name.as_str()).collect();
        for (index, (table, read)) in self.app.tables.iter().enumerate() {
            let is_taken = is_own_table(table)
                || self.parts.iter().any(|part| part.label == *table)
                || self.app.tables[..index]
                    .iter()
                    .any(|other| other.0 == *table || other.1.id == read.id);
            if is_taken {
                let message = format!("`[{table}]` cannot hold the app-wide `{}`", read.name);
                report.add(Problem::error(
                    message,
                    "give each type one table, under a name that is free",
                ));
            }
            owners.push(table);
        }
        let mut settings = config.settings(variables, &owners, report);
        let timetables = self.timetables(&mut settings, report);
        for (id, part) in self.parts.iter().enumerate().take(self.manifest.components.len()) {
            let is_own = |binding: &Binding| matches!(binding, Binding::Settings { owner, .. } if *owner == id);
            if !part.is_fake && !part.bindings.iter().any(is_own) {
                settings.expect_none(id, report);
            }
        }
        AppSettings { tables: settings, timetables }
    }

    /// The credentials that a node needs in order to hold the component or task `root`.
    pub(crate) fn credentials(&self, settings: &AppSettings, root: PartId) -> Vec<String> {
        let held = self.parts.iter().zip(self.held_for(&[root])).filter(|(_, held)| *held);
        let of_binding = |binding: &Binding| match binding {
            Binding::Settings { owner, .. } => settings.tables.credentials(*owner),
            _ => Vec::new(),
        };
        held.flat_map(|(part, _)| &part.bindings).flat_map(of_binding).collect()
    }

    /// Whether the component `root`, or a local value of it, is given a way to the state directory.
    pub(crate) fn may_use_state_dir(&self, root: PartId) -> bool {
        let held = self.parts.iter().zip(self.held_for(&[root])).filter(|(_, held)| *held);
        held.flat_map(|(part, _)| &part.bindings)
            .any(|binding| matches!(binding, Binding::NodeInfo))
    }

    /// Reads all settings, to report their mistakes. Secrets are fetched only for the parts that
    /// are `held` here.
    pub(crate) fn check_settings(
        &self,
        settings: &AppSettings,
        held: impl Fn(PartId) -> bool,
        secrets: Secrets,
        report: &mut Report,
    ) {
        let components = self.manifest.components.len();
        for owner in 0..components + self.app.tables.len() {
            let readers = self.parts.iter().enumerate().flat_map(|(id, part)| {
                part.bindings.iter().filter_map(move |binding| match binding {
                    Binding::Settings { owner: own, read } if *own == owner => Some((id, *read)),
                    _ => None,
                })
            });
            let secrets =
                if readers.clone().any(|(id, _)| held(id)) { secrets } else { Secrets::Skip };
            let table = owner.checked_sub(components).map(|table| self.app.tables[table].1);
            if let Some(read) = table.or_else(|| readers.map(|reader| reader.1).next()) {
                (read.read)(&settings.tables, owner, secrets, self.validators(), report);
            }
        }
    }
}

//! Which implementation serves each component.

use weaver_topology::{Config, Manifest, Problem, Report, short_name, suggest};

use super::Registration;

/// One registration for each name, in the order in which the names first appear.
pub(super) fn choose(
    all: Vec<Registration>,
    config: &Config,
    report: &mut Report,
) -> Vec<Registration> {
    let mut groups: Vec<(String, Vec<Registration>)> = Vec::new();
    for registration in all {
        let name = registration.name();
        check_instance(&registration, report);
        match groups.iter_mut().find(|group| group.0 == name) {
            Some((_, rivals)) => {
                check_rival(&name, rivals, &registration, report);
                rivals.push(registration);
            }
            None => groups.push((name, vec![registration])),
        }
    }

    let names: Vec<&str> = groups.iter().map(|group| group.0.as_str()).collect();
    let mut chosen = vec![None; groups.len()];
    for (component, choice) in &config.implementations {
        let group = match Manifest::find_among(&names, component) {
            Ok(group) => group,
            Err(invalid) => {
                report.add(component.place.error(invalid.cause, invalid.remedy));
                continue;
            }
        };
        let rivals = &groups[group].1;
        let is_it =
            |r: &Registration| [r.recipe.implementation, short(r)].contains(&choice.as_str());
        let found = rivals.iter().position(is_it);
        if found.is_none() && !rivals.iter().any(|rival| rival.is_fake) {
            let message = format!("`{}` has no implementation `{}`", component.value, choice.value);
            report.add(choice.place.error(message, suggest(choice, rivals.iter().map(short))));
        }
        chosen[group] = Some(found.unwrap_or(0));
    }

    let pick = |((name, mut rivals), chosen): ((String, Vec<Registration>), Option<usize>)| {
        let chosen = rivals.iter().rposition(|rival| rival.is_fake).or(chosen);
        let differ = |r: &Registration| r.recipe.implementation != rivals[0].recipe.implementation;
        if chosen.is_none()
            && rivals.iter().any(|r| differ(r) && r.interface == rivals[0].interface)
        {
            report.add(undecided(&name, &rivals));
        }
        rivals.swap_remove(chosen.unwrap_or(0))
    };
    groups.into_iter().zip(chosen).map(pick).collect()
}

/// The type's name without its path.
fn short(registration: &Registration) -> &'static str {
    let full = registration.recipe.implementation;
    let path = full.split('<').next().unwrap_or(full);
    &full[path.rfind(':').map_or(0, |colon| colon + 1)..]
}

fn undecided(name: &str, rivals: &[Registration]) -> Problem {
    let types: Vec<String> = rivals.iter().map(|rival| format!("`{}`", short(rival))).collect();
    let key = short_name(name);
    let example = short(&rivals[0]);
    Problem::error(
        format!("`{name}` has several implementations: {}", types.join(", ")),
        format!(
            "add only one, or choose in `[serviceweaver]`: `implementations = {{ \"{key}\" = \"{example}\" }}`"
        ),
    )
}

fn check_instance(registration: &Registration, report: &mut Report) {
    let Some(instance) = &registration.instance else { return };
    let is_legal = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if instance.is_empty() || !instance.chars().all(is_legal) {
        let message = format!(
            "`{instance}` cannot name an instance of `{}`",
            registration.interface.name(None)
        );
        report.add(Problem::error(message, "use ASCII letters, digits, `-` and `_`"));
    }
}

fn check_rival(name: &str, rivals: &[Registration], new: &Registration, report: &mut Report) {
    if let Some(other) = rivals.iter().find(|rival| rival.interface != new.interface) {
        let a = other.interface.spec.module;
        let b = new.interface.spec.module;
        report.add(Problem::error(
            format!("the interfaces in `{a}` and in `{b}` are both called `{name}`"),
            "rename one with `#[weavelet::interface(name = \"Other\")]`",
        ));
    } else if !new.is_fake
        && rivals.iter().any(|r| r.recipe.implementation == new.recipe.implementation)
    {
        report.add(Problem::error(
            format!("`{}` is added twice, as `{name}`", short(new)),
            "remove one `add`; for two of them, use `add_named`",
        ));
    }
}

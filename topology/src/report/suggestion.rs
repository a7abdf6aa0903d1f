//! "Did you mean".

/// Advice for someone who wrote the unknown name `written`: the nearest of `known`, or else a list.
pub fn suggest<S: AsRef<str>>(written: &str, known: impl IntoIterator<Item = S>) -> String {
    const LISTED: usize = 12;
    let known: Vec<S> = known.into_iter().collect();
    let known: Vec<&str> = known.iter().map(AsRef::as_ref).collect();
    if let Some(nearest) = nearest(written, &known) {
        return format!("did you mean `{nearest}`?");
    }
    if known.is_empty() {
        return "there are none to choose from; remove it".to_owned();
    }
    let listed: Vec<String> = known.iter().take(LISTED).map(|name| format!("`{name}`")).collect();
    let rest = if known.len() > LISTED { ", …" } else { "" };
    format!("choose from {}{rest}", listed.join(", "))
}

fn nearest<'a>(written: &str, known: &[&'a str]) -> Option<&'a str> {
    // Edit distance is quadratic, and nobody mistypes a name this long.
    if written.len() > 200 {
        return None;
    }
    let written = written.to_lowercase();
    known
        .iter()
        .map(|name| (strsim::osa_distance(&written, &name.to_lowercase()), *name))
        .filter(|(distance, name)| *distance <= (name.len().max(written.len()) / 3).max(1))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::suggest;

    #[test]
    fn a_near_name_is_offered_and_a_far_one_gets_the_list() {
        assert_eq!(suggest("adress", ["admin", "address"]), "did you mean `address`?");
        assert_eq!(suggest("ODD", ["Even", "Odd"]), "did you mean `Odd`?");
        assert_eq!(suggest("zzz", ["Even", "Odd"]), "choose from `Even`, `Odd`");
    }
}

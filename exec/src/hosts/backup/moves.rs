//! Decides where each state of a backup goes. Nothing here touches a file or a socket.

use std::collections::{BTreeMap, BTreeSet};

use super::archive::Placement;

/// For each host of the topology `now` that gets any, the hosts of the backup whose states it gets.
///
/// Nothing tells which file is which component's. So a state whose components have parted goes to all
/// their hosts, whole.
pub(super) fn sources(then: &Placement, now: &Placement) -> BTreeMap<String, BTreeSet<String>> {
    let mut sources = BTreeMap::<String, BTreeSet<String>>::new();
    for component in then.values().flatten() {
        let hosts = |placement: &Placement| {
            let hosts = placement.iter().filter(|(_, components)| components.contains(component));
            BTreeSet::from_iter(hosts.map(|(host, _)| host.clone()))
        };
        let [old, new] = [then, now].map(hosts);
        let stayed = old.intersection(&new).map(|host| (host, host));
        for (from, to) in stayed.chain(old.difference(&new).zip(new.difference(&old))) {
            sources.entry(to.clone()).or_default().insert(from.clone());
        }
    }
    sources
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(text: &str) -> Placement {
        let host = |word: &str| {
            let (host, names) = word.split_once(':').unwrap();
            (host.to_owned(), names.split(',').map(str::to_owned).collect())
        };
        text.split_whitespace().map(host).collect()
    }

    #[test]
    fn a_state_follows_its_components() {
        for (then, now, expected) in [
            ("a:X b:Y", "a:X b:Y c:Z", "a:a b:b"),
            ("a:X b:Y", "a:Y b:X", "a:b b:a"),
            ("a:X,Y", "b:X c:Y", "b:a c:a"),
            ("a:X b:Y", "b:X,Y", "b:a,b"),
            ("a:X b:X", "b:X c:X d:X", "b:b c:a"),
            ("a:X b:X", "b:X", "b:b"),
            ("a:X", "a:Y", ""),
        ] {
            assert_eq!(sources(&table(then), &table(now)), table(expected), "{then} to {now}");
        }
    }
}

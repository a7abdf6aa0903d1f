//! Finds the fields that a type's `Serialize` and `Deserialize` disagree on, by making up values of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::outline::outline_with;
use super::shape::{Reads, example};

/// Each field within `T` that is read but never written, or the reverse, as `Struct.field`.
pub fn lost_fields<T: Serialize + DeserializeOwned>() -> BTreeSet<String> {
    let mut lost = BTreeSet::new();
    let mut round = 0;
    let mut rounds = 1;
    while round < rounds {
        let (value, reads) = example::<T>(round);
        (round, rounds) = (round + 1, rounds.max(reads.most_variants.min(256)));
        let written = RefCell::new(BTreeMap::<_, BTreeSet<_>>::new());
        let note = |owner, field: Option<&'static str>| {
            written.borrow_mut().entry(owner).or_default().extend(field)
        };
        if value.is_some_and(|value| outline_with(&value, &note).is_ok()) {
            lost.extend(compare(&reads, &written.into_inner()));
        }
    }
    lost
}

fn compare(reads: &Reads, written: &BTreeMap<&str, BTreeSet<&'static str>>) -> Vec<String> {
    let mut lost = Vec::new();
    for (owner, written) in written {
        let own: Vec<_> = reads.structs.iter().filter(|read| read.name == *owner).collect();
        let read: BTreeSet<&str> = own.iter().flat_map(|read| read.names).copied().collect();
        // Aliases are among the names, so only the count can tell that a field is missing.
        let short = own.iter().filter(|read| {
            read.names.iter().filter(|n| written.contains(*n)).count() < read.fields
        });
        let unwritten = short.flat_map(|read| read.names).filter(|name| !written.contains(*name));
        let unread = written.iter().filter(|name| !own.is_empty() && !read.contains(*name));
        lost.extend(unwritten.chain(unread).map(|field| format!("{owner}.{field}")));
    }
    lost
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use serde::Deserialize;

    use super::*;

    #[derive(Serialize, Deserialize)]
    struct User {
        id: uuid::Uuid,
        #[serde(alias = "login")]
        name: String,
        #[serde(default, skip_serializing_if = "Option::is_some")]
        photo: Option<u8>,
        friends: Vec<User>,
        roles: HashMap<String, Role>,
    }

    #[derive(Serialize, Deserialize)]
    enum Role {
        Guest,
        Member(Option<Box<Secret>>),
        Admin {
            #[serde(skip_deserializing)]
            since: u64,
        },
    }

    #[derive(Serialize, Deserialize)]
    #[expect(dead_code, reason = "only its shape matters")]
    struct Secret {
        #[serde(default, skip_serializing)]
        hash: String,
    }

    #[test]
    fn only_fields_that_never_arrive_are_found_however_deep_they_lie() {
        assert_eq!(Vec::from_iter(lost_fields::<Vec<User>>()), ["Admin.since", "Secret.hash"]);
        assert!(
            lost_fields::<(serde_json::Value, std::time::Duration, std::net::IpAddr)>().is_empty()
        );
    }
}

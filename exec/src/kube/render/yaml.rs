//! Writes objects with their keys in the order that people give them.

use serde::{Serialize, Serializer};
use serde_json::Value;

/// These come first. The rest follow by the alphabet.
const ORDER: &str = "apiVersion kind name namespace metadata type clusterIP serviceName replicas selector strategy \
    serviceAccountName imagePullSecrets containers image command args env ports port requests httpGet";

struct Ordered<'a>(&'a Value);

impl Serialize for Ordered<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Array(items) => out.collect_seq(items.iter().map(Ordered)),
            Value::Object(map) => {
                let mut entries: Vec<_> = map.iter().filter(|(_, value)| is_said(value)).collect();
                entries.sort_by_key(|(key, _)| {
                    ORDER.split(' ').position(|known| known == *key).unwrap_or(usize::MAX)
                });
                out.collect_map(entries.into_iter().map(|(key, value)| (key, Ordered(value))))
            }
            scalar => scalar.serialize(out),
        }
    }
}

/// Keys with `null` or an empty list are left out.
fn is_said(value: &Value) -> bool {
    !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty())
}

pub(super) fn documents(objects: &[Value]) -> anyhow::Result<String> {
    Ok(serde_saphyr::to_string_multiple(&Vec::from_iter(objects.iter().map(Ordered)))?)
}

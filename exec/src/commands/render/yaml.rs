//! JSON as block YAML.

use serde_json::Value;

/// Every string is quoted, so that no version of YAML takes `on` or `1e3` for something else.
pub(super) fn yaml(value: &Value) -> String {
    let indent = |text: String| text.lines().map(|line| format!("  {line}\n")).collect::<String>();
    let field = |(name, value): (&String, &Value)| {
        if is_block(value) {
            format!("{}:\n{}", key(name), indent(yaml(value)))
        } else {
            format!("{}: {}", key(name), yaml(value))
        }
    };
    match value {
        Value::Array(items) if is_block(value) => {
            items.iter().map(|item| format!("-{}", &indent(yaml(item))[1..])).collect()
        }
        Value::Object(fields) if is_block(value) => fields.iter().map(field).collect(),
        other => scalar(other) + "\n",
    }
}

fn is_block(value: &Value) -> bool {
    value.as_array().is_some_and(|items| !items.is_empty())
        || value.as_object().is_some_and(|fields| !fields.is_empty())
}

/// A key goes without quotes where it can only be read as text.
fn key(name: &str) -> String {
    const RESERVED: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    let is_plain = name.starts_with(char::is_alphabetic)
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_./-".contains(c))
        && !RESERVED.iter().any(|word| word.eq_ignore_ascii_case(name));
    if is_plain { name.to_owned() } else { scalar(&name.into()) }
}

fn scalar(value: &Value) -> String {
    // YAML has more line ends and unprintable characters than JSON escapes.
    let escape = |c: char| {
        if c.is_control() || "\u{2028}\u{2029}\u{feff}".contains(c) {
            format!("\\u{:04x}", c as u32)
        } else {
            c.into()
        }
    };
    value.to_string().chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn keys_and_values_stay_text() {
        let value = serde_json::json!({ "True": [{ "1e3": {} }], "cpu": "on\u{85}", "null": [] });
        let expected = "\"True\":\n  - \"1e3\": {}\ncpu: \"on\\u0085\"\n\"null\": []\n";
        assert_eq!(super::yaml(&value), expected);
    }
}

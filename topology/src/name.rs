//! The names of nodes and deployments.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::report::Invalid;

macro_rules! name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name! {
    /// A node's name. It is part of file names, unit names and certificates, hence its alphabet.
    NodeName
}

name! {
    /// Names one deployment of an app. Nodes with different ids never exchange a call.
    DeploymentId
}

name! {
    /// Sets a deployment apart from the app's others, such as `staging`.
    Environment
}

impl NodeName {
    /// The only node of an app that runs in one process.
    pub fn single() -> Self {
        Self("single".to_owned())
    }

    /// What a task calls itself when it greets a node. No node can have this name.
    pub fn operator() -> Self {
        Self("operator".to_owned())
    }
}

impl TryFrom<String> for NodeName {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        if text == Self::operator().0 { Ok(Self(text)) } else { text.parse() }
    }
}

impl TryFrom<String> for DeploymentId {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl FromStr for NodeName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let edge = |c: char| c.is_ascii_alphanumeric();
        let legal = text.chars().all(|c| edge(c) || c == '-' || c == '_');
        if !(legal && text.len() <= 63 && text.starts_with(edge) && text.ends_with(edge)) {
            return Err(Invalid::new(
                format!("`{text}` cannot name a node"),
                "use up to 63 ASCII letters and digits, with `-` or `_` between them",
            ));
        }
        if ["ca", "operator"].iter().any(|taken| text.eq_ignore_ascii_case(taken)) {
            let cause = format!("the name `{text}` is reserved for a certificate");
            return Err(Invalid::new(cause, "give the node another name"));
        }
        Ok(Self(text.to_owned()))
    }
}

impl Default for DeploymentId {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl FromStr for DeploymentId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.is_empty() || text.len() > 128 || text.contains(char::is_control) {
            let remedy = "give one line of 1 to 128 bytes, such as \"v1\"";
            return Err(Invalid::new("this cannot be a deployment's id", remedy));
        }
        Ok(Self(text.to_owned()))
    }
}

impl Environment {
    /// What a deployment's units, user, directories and objects are named after.
    pub fn qualify(environment: Option<&Self>, app: &str) -> String {
        environment.map_or_else(|| app.to_owned(), |environment| format!("{app}-{environment}"))
    }
}

impl TryFrom<String> for Environment {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl FromStr for Environment {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let edge = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        let legal = text.chars().all(|c| edge(c) || c == '-');
        if !(legal && text.len() <= 32 && text.starts_with(edge) && text.ends_with(edge)) {
            return Err(Invalid::new(
                format!("`{text}` cannot name an environment"),
                "use up to 32 small ASCII letters and digits, with `-` between them",
            ));
        }
        Ok(Self(text.to_owned()))
    }
}

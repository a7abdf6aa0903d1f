//! The variables of `env_file`.

use weaver_topology::{
    Config, PrivateFile, Problem, Topology, TopologySecret, credential, decode, printable,
};

use super::DEPLOYERS_VARIABLES;
use super::commands::REMEDY as COMMAND_REMEDY;
use super::dotenv::{self, Mistake, Parsed};

type Variables = Vec<(String, String)>;

/// Whether the variables of this process will reach the nodes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shell {
    Inherited,
    LeftBehind,
}

/// The file that `env_file` names.
pub(super) struct EnvFile<'a> {
    config: &'a Config,
    file: &'a PrivateFile,
    text: String,
}

impl<'a> EnvFile<'a> {
    /// `None` if the config names none, or if it is not here and need not be.
    pub(super) fn read(config: &'a Config, is_required: bool) -> Result<Option<Self>, Problem> {
        let Some(file) = &config.env_file else { return Ok(None) };
        if !is_required && !file.is_at_hand() {
            return Ok(None);
        }
        let (error, remedy) = match file.text() {
            Ok(text) => return Ok(Some(Self { config, file, text })),
            Err(error) if file.command.is_some() => (error, COMMAND_REMEDY),
            Err(error) if error.raw_os_error().is_none() => {
                (error, "name the right file, in UTF-8")
            }
            Err(_) if !is_required => return Ok(None),
            Err(error) => (
                error,
                "put it there; on a machine that should lack it, `weaver check` takes --no-private-files",
            ),
        };
        Err(file.path.place.error(format!("{file} cannot be read: {error}"), remedy))
    }

    /// The variables for a node whose own `env` is `node`. Without a node, a reference to a variable that
    /// is not set is no mistake, since a node may set it.
    pub(super) fn variables(
        &self,
        node: Option<&[(String, String)]>,
    ) -> Result<Variables, Problem> {
        let parsed = self.parse(node.unwrap_or_default(), |name| std::env::var(name).ok())?;
        match parsed.unset.filter(|_| node.is_some()) {
            Some(mistake) => Err(self.problem(mistake)),
            None => Ok(parsed.variables),
        }
    }

    fn parse(
        &self,
        node: &[(String, String)],
        inherited: impl Fn(&str) -> Option<String>,
    ) -> Result<Parsed, Problem> {
        let outer = |name: &str| {
            let written = self.config.env.iter().chain(node).rfind(|variable| variable.0 == name);
            written.map(|(_, value)| value.clone()).or_else(|| inherited(name))
        };
        dotenv::parse(&self.text, &outer).map_err(|mistake| self.problem(mistake))
    }

    fn problem(&self, Mistake { line, cause, remedy }: Mistake) -> Problem {
        self.file.path.place.error(format!("on line {line} of {}, {cause}", self.file), remedy)
    }
}

/// The variables that a file with these bytes sets by itself. A file that cannot be read sets none.
pub(crate) fn variables_in(bytes: &[u8]) -> Variables {
    let text = decode(bytes).unwrap_or_default();
    dotenv::parse(&text, &|_| None).unwrap_or_default().variables
}

/// A reference in `env_file` to a variable that some node would not have.
pub(crate) fn unset_reference(
    config: &Config,
    topology: &Topology,
    shell: Shell,
) -> Option<Problem> {
    let file = EnvFile::read(config, false).ok()??;
    let inherited = |name: &str| match std::env::var(name) {
        _ if DEPLOYERS_VARIABLES.contains(&name) || name == "PATH" => Some(name.to_owned()),
        value => value.ok().filter(|_| shell == Shell::Inherited),
    };
    let mut mistake =
        topology.nodes.iter().find_map(|node| file.parse(&node.env, inherited).ok()?.unset)?;
    if shell == Shell::LeftBehind {
        mistake.cause += " on the hosts, which get nothing from this shell";
    }
    Some(file.problem(mistake))
}

/// A secret in a variable that nothing would set for a unit. `needs` tells whether the node with an
/// index needs a credential.
pub(crate) fn unset_secret(
    config: &Config,
    topology: &Topology,
    needs: impl Fn(usize, &str) -> bool,
) -> Option<Problem> {
    let in_file = match &config.env_file {
        // A file that is not here may set any.
        Some(_) => EnvFile::read(config, true).ok()??.variables(None).ok()?,
        None => Vec::new(),
    };
    let is_set = |name: &String| {
        let has_it =
            |variables: &[(String, String)]| variables.iter().any(|variable| variable.0 == *name);
        has_it(&in_file)
            || has_it(&config.env)
            || topology.nodes.iter().enumerate().all(|(index, node)| {
                has_it(&node.env) || !needs(index, &credential::for_variable(name))
            })
    };
    let in_topology = topology.secrets().filter_map(|secret| match secret {
        TopologySecret::Variable(name) => Some(name.clone()),
        _ => None,
    });
    let name =
        config.secret_variables().into_iter().chain(in_topology).find(|name| !is_set(name))?;
    Some(Problem::error(
        format!(
            "a secret is read from the variable {}, which systemd would not set",
            printable(&name)
        ),
        "put the variable in the file that `env_file` names, or write the secret as `{ file = … }`",
    ))
}

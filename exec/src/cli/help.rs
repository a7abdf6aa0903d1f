//! The first page of help, with the commands grouped by what the user is doing.

use std::fmt::Write;

use clap::Command;

const GROUPS: [(&str, &[&str]); 7] = [
    ("for every day", &["deploy", "status", "logs", "dashboard", "rollback", "task"]),
    ("for making an app", &["new", "check", "up", "describe", "graph", "topology"]),
    ("for the hosts", &["releases", "restart", "backup", "restore", "remove"]),
    ("for a closer look", &["call", "fire", "log-level", "metrics", "profile", "advise"]),
    ("for deploying in your own way", &["exec", "render", "certs"]),
    ("from Service Weaver", &["single", "multi", "ssh"]),
    ("for your shell", &["completions", "man"]),
];

const EXAMPLES: &str = "\
Most commands take weaver.toml and topology.toml from the current directory, unless you name others.

Examples:
  weaver new shop                              make an app
  weaver up                                    run all its nodes here
  weaver deploy                                roll it out to the hosts
  weaver status                                see how they are
  weaver deploy staging.toml                   roll it out with another topology
  weaver exec weaver.toml topology.toml front  run one node

Exit codes: 0 success, 1 failure at run time, 2 usage, 78 bad configuration.";

/// clap has only one list of commands.
pub(super) fn grouped(weaver: Command) -> Command {
    let heading = *weaver.get_styles().get_header();
    let literal = *weaver.get_styles().get_literal();
    let mut lists = String::new();
    for (title, names) in GROUPS {
        let _ = writeln!(lists, "{heading}Commands {title}:{heading:#}");
        for command in names.iter().filter_map(|name| weaver.find_subcommand(name)) {
            let about = command.get_about().cloned().unwrap_or_default();
            let _ = writeln!(lists, "  {literal}{:<13}{literal:#}{about}", command.get_name());
        }
        lists.push('\n');
    }
    let options = format!("{heading}Options:{heading:#}\n{{options}}");
    weaver.after_help(EXAMPLES).help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{lists}{options}{{after-help}}"
    ))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn each_command_that_is_not_hidden_is_in_one_group() {
        let weaver = super::super::Cli::command();
        let shown = weaver.get_subcommands().filter(|command| !command.is_hide_set());
        let mut shown = Vec::from_iter(shown.map(clap::Command::get_name));
        let mut grouped = super::GROUPS.map(|(_, names)| names).concat();
        shown.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(shown, grouped);
    }
}

//! Every command and its arguments, from what `--help` says.

use clap::{Arg, Command, CommandFactory};

use super::table;

pub fn page() -> String {
    let mut root = crate::args::Args::command().disable_help_subcommand(true);
    root.build();
    let client_flags =
        root.find_subcommand("status").unwrap().get_arguments().filter(|arg| is_client_flag(arg));
    let shown = root.get_subcommands().filter(|command| !command.is_hide_set());
    let sections = shown.map(|command| section(command, "tidecache"));
    format!("\n## Client flags\n{}{}", arguments(client_flags), String::from_iter(sections))
}

fn is_client_flag(arg: &Arg) -> bool {
    arg.is_global_set() && arg.get_env().is_some()
}

fn section(command: &Command, parent: &str) -> String {
    let name = format!("{parent} {}", command.get_name());
    let level = "#".repeat(name.split(' ').count());
    let about = command.get_about().unwrap_or_else(|| panic!("{name} needs a doc comment"));
    let is_client = command.get_arguments().any(is_client_flag) && !command.has_subcommands();
    let note = if is_client { " It takes the [client flags](#client-flags)." } else { "" };
    let own = arguments(
        command.get_arguments().filter(|arg| !is_client_flag(arg) && !command.has_subcommands()),
    );
    let inner = command.get_subcommands().map(|inner| section(inner, &name));
    format!("\n{level} `{name}`\n\n{about}.{note}\n{own}{}", String::from_iter(inner))
}

fn arguments<'a>(all: impl Iterator<Item = &'a Arg>) -> String {
    let shown = all.filter(|arg| !arg.is_hide_set() && arg.get_id() != "help");
    table(["Argument", "Default", "Meaning"], shown.map(row))
}

fn row(arg: &Arg) -> [String; 3] {
    let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    let (help, described) = help.split_once(" [default: ").unwrap_or((&help, ""));
    let default = match arg.get_default_values() {
        _ if arg.is_required_set() => "required".to_owned(),
        [value] if arg.get_action().takes_values() => format!("`{}`", value.display()),
        _ => described.trim_end_matches(']').to_owned(),
    };
    let choices = Vec::from_iter(
        arg.get_possible_values().iter().map(|choice| format!("`{}`", choice.get_name())),
    );
    let choices =
        (!choices.is_empty() && !help.is_empty()).then(|| format!("one of {}", choices.join(", ")));
    let variable = arg.get_env().map(|name| format!("also `{}`", name.display()));
    let meaning = Vec::from_iter([Some(help.to_owned()), choices, variable].into_iter().flatten());
    let short = arg.get_short().map(|letter| format!("`-{letter}`, ")).unwrap_or_default();
    [format!("{short}`{arg}`"), default, meaning.join("; ")]
}

//! Writes the manual's references from the code, and fails if the committed ones differ.
//! With `UPDATE_DOCS` set, it replaces them.

mod commands;
mod spec;

const START: &str =
    "<!-- Generated from the code by `UPDATE_DOCS=1 cargo test --workspace reference`. -->\n";

/// All that follows [`START`] in the page is generated.
fn check(page: &str, generated: String) {
    let path = tidecache_e2e::repository(page);
    let committed = std::fs::read_to_string(&path).unwrap();
    let wanted = [committed.split(START).next().unwrap(), START, &generated].concat();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, wanted).unwrap();
    } else {
        assert!(committed == wanted, "{page} is out of date: {START}");
    }
}

/// A Markdown table. Every row must have a meaning, in its last cell.
fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| {
        assert!(!cells[N - 1].is_empty(), "{} needs a doc comment", cells[0]);
        format!(
            "| {} |\n",
            cells.map(|cell| cell.replace('|', "\\|").replace('\n', " ")).join(" | ")
        )
    };
    match String::from_iter(rows.into_iter().map(row)) {
        rows if rows.is_empty() => rows,
        rows => format!("\n| {} |\n{}|\n{rows}", titles.join(" | "), "|---".repeat(N)),
    }
}

#[test]
fn the_commands_page_matches_the_flags() {
    check("docs/commands.md", commands::page());
}

#[test]
fn the_spec_page_matches_the_crd() {
    check("docs/spec.md", spec::page());
}

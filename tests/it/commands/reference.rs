//! docs/commands.md is the program's own help.

use crate::harness::Setup;

const OPENING: &str = "# Commands

<!-- Generated from the program's help. To renew it: UPDATE_DOCS=1 cargo test --test it commands::reference -->

Commands that talk to the running broker find it, and its admin token, through the same [settings](settings.md) that
it was started with. With no settings and no broker of your own running, they talk to a running `demo`.
Results go to standard output, and all else to standard error. The exit code is 0 for success,
1 for a failure, and 2 for bad usage or settings.
";

/// Each command's words and its help, parents first.
async fn all_help() -> Vec<(Vec<String>, String)> {
    let (setup, mut pages, mut waiting) = (Setup::bare(), Vec::new(), vec![Vec::<String>::new()]);
    while let Some(words) = waiting.pop() {
        let args: Vec<&str> = words.iter().map(String::as_str).chain(["--help"]).collect();
        let help = setup.run(&args).await.success();
        let listed =
            help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
        let names: Vec<&str> = names.filter(|name| !["", "help"].contains(name)).collect();
        waiting.extend(names.into_iter().rev().map(|name| [&words[..], &[name.into()]].concat()));
        pages.push((words, help));
    }
    pages
}

#[tokio::test]
async fn the_reference_equals_the_help() {
    let mut page = String::from(OPENING);
    for (words, help) in all_help().await {
        if !words.is_empty() {
            page += &format!("\n#{} {}\n", "#".repeat(words.len()), words.join(" "));
        }
        let lines: Vec<&str> = help.lines().map(str::trim_end).collect();
        page += &format!("\n```text\n{}\n```\n", lines.join("\n"));
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(page.contains("\n### grants import\n"));
    assert!(
        std::fs::read_to_string(path).unwrap() == page,
        "docs/commands.md is out of date. Run: UPDATE_DOCS=1 cargo test --test it commands::reference"
    );
}

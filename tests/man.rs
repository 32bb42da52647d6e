//! The man pages and shell completions come from the clap definitions.
//!
//! After changing those, run `MENDFS_REGENERATE=1 cargo test --test man`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use clap::Command;
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

/// Contents by file name.
type Files = BTreeMap<String, String>;

fn with_descendants(command: &Command) -> Vec<Command> {
    let below = command.get_subcommands().flat_map(with_descendants);
    std::iter::once(command.clone()).chain(below).collect()
}

fn all_commands() -> Vec<Command> {
    let mut root = mendfs::cli::command().disable_help_subcommand(true);
    root.build();
    with_descendants(&root)
}

fn page(command: Command) -> (String, String) {
    let closing = command.get_after_help().unwrap().to_string();
    let is_root = command.get_name() == "mendfs";
    let man = Man::new(command.after_help(None))
        .source(concat!("mendfs ", env!("CARGO_PKG_VERSION")))
        .manual("mendfs manual");
    let mut page = Vec::new();
    man.render(&mut page).unwrap();

    // Each paragraph that closes the help is a heading and some preformatted lines.
    let mut roff = Roff::new();
    for paragraph in closing.split("\n\n") {
        let (heading, lines) = paragraph.split_once(":\n").unwrap();
        roff.control("SH", [heading.to_uppercase().as_str()]);
        roff.control("nf", []);
        for line in lines.lines() {
            roff.text([roman(line.trim_start())]);
        }
        roff.control("fi", []);
    }
    if !is_root {
        roff.control("SH", ["SEE ALSO"]);
        roff.control("BR", ["mendfs", "(1)"]);
    }
    roff.to_writer(&mut page).unwrap();
    (man.get_filename(), String::from_utf8(page).unwrap())
}

/// The subcommands whose first argument may be a pool's name.
fn taking_pools() -> Vec<String> {
    let takes_pool = |command: &Command| {
        let first = command.get_positionals().next();
        first.is_some_and(|it| {
            ["POOL", "MOUNTPOINT"].contains(&it.get_value_names().unwrap()[0].as_str())
        })
    };
    let commands = all_commands().into_iter();
    let direct = commands.filter(|it| {
        it.get_bin_name()
            .is_some_and(|name| name.split(' ').count() == 2)
    });
    let pools = direct.filter(|it| takes_pool(it) || it.get_subcommands().any(takes_pool));
    pools
        .flat_map(|it| {
            Vec::from_iter(
                it.get_name_and_visible_aliases()
                    .into_iter()
                    .map(str::to_owned),
            )
        })
        .collect()
}

/// clap's scripts offer only directories where a pool is wanted.
fn with_pool_names(shell: Shell, script: String) -> String {
    let commands = taking_pools();
    match shell {
        Shell::Bash => {
            let wrapper = format!(
                r#"
_mendfs_with_pools() {{
    _mendfs "$@"
    case ${{COMP_WORDS[1]}} in
        {})
            if [[ $COMP_CWORD -gt 1 && $2 != -* && ( $3 != -* || $3 == -f || $3 == --json ) ]]; then
                COMPREPLY+=($(compgen -W "$(mendfs list --names 2>/dev/null)" -- "$2"))
                [[ ${{#COMPREPLY[@]}} -eq 0 ]] || compopt -o plusdirs 2>/dev/null
            fi
            ;;
    esac
    return 0
}}
"#,
                commands.join("|")
            );
            script.replace("complete -F _mendfs ", "complete -F _mendfs_with_pools ") + &wrapper
        }
        Shell::Zsh => {
            let function = r#"
_mendfs_pools() {
    _alternative "pools:pool:($(mendfs list --names 2>/dev/null))" 'directories:directory:_files -/'
}

_mendfs() {"#;
            let line = |line: &str| {
                if line.contains(" -- The pool") || line.contains(" -- Where the pool") {
                    line.replace(":_files -/", ":_mendfs_pools") + "\n"
                } else {
                    line.to_owned() + "\n"
                }
            };
            script
                .lines()
                .map(line)
                .collect::<String>()
                .replacen("\n_mendfs() {", function, 1)
        }
        _ => format!(
            "{script}complete -c mendfs -n \"__fish_mendfs_using_subcommand {}\" -a \"(mendfs list --names 2>/dev/null)\" -d pool\n",
            commands.join(" ")
        ),
    }
}

fn completion(shell: Shell) -> (String, String) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut mendfs::cli::command(), "mendfs", &mut script);
    let script = with_pool_names(shell, String::from_utf8(script).unwrap());
    (shell.file_name("mendfs"), script)
}

fn assert_current(dir: &str, expected: Files) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join(dir);
    if std::env::var_os("MENDFS_REGENERATE").is_some() {
        fs::remove_dir_all(&dir).unwrap();
        fs::create_dir(&dir).unwrap();
        for (name, text) in &expected {
            fs::write(dir.join(name), text).unwrap();
        }
    }
    let found: Files = (fs::read_dir(&dir).unwrap().map(Result::unwrap))
        .map(|entry| {
            let text = fs::read_to_string(entry.path()).unwrap();
            (entry.file_name().into_string().unwrap(), text)
        })
        .collect();
    for name in expected.keys().chain(found.keys()) {
        assert!(
            expected.get(name) == found.get(name),
            "{name} is stale; run `MENDFS_REGENERATE=1 cargo test --test man`"
        );
    }
}

#[test]
fn man_pages_are_current() {
    assert_current("man", all_commands().into_iter().map(page).collect());
}

#[test]
fn completions_are_current() {
    let shells = [Shell::Bash, Shell::Zsh, Shell::Fish];
    assert_current("packaging/completions", shells.map(completion).into());
}

#[test]
fn every_help_has_an_example_of_its_own_command() {
    for command in all_commands() {
        let name = command.get_bin_name().unwrap_or("mendfs");
        let closing = command.get_after_help().unwrap().to_string();
        let (_, examples) = closing.split_once("Examples:\n").unwrap();
        assert!(examples.starts_with(&format!("  {name} ")), "{name}");
    }
}

#[test]
fn every_example_parses() {
    for command in all_commands() {
        let closing = command.get_after_help().unwrap().to_string();
        for example in closing.lines().filter(|line| line.starts_with("  mendfs ")) {
            let parsed = mendfs::cli::command().try_get_matches_from(example.split_whitespace());
            assert!(parsed.is_ok(), "{example}: {}", parsed.unwrap_err());
        }
    }
}

//! Writing reports: JSON or text, tables, colour, and words for a shell.

use std::ffi::OsStr;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::builder::styling::{AnsiColor, Style};
use serde::Serialize;

use crate::coding::{Mode, Redundancy};
use crate::error::{Error, Result};
use crate::pool::{DriveState, DriveStatus, Health};
pub use crate::units::count;
use crate::units::in_words;
use crate::units::{escape, format_size};

#[derive(clap::Args)]
pub struct Format {
    /// Print one JSON object instead of text
    #[arg(long, display_order = 90)]
    pub json: bool,
}

impl Format {
    pub fn print(&self, report: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        if !self.json {
            return print(&text());
        }
        let json = serde_json::to_string_pretty(report).map_err(stdout_error)?;
        print(&json)
    }
}

/// Prints `text` and one newline. A reader that has seen enough is no error.
pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match writeln!(out, "{}", text.trim_end()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(stdout_error(error)),
        _ => Ok(()),
    }
}

fn stdout_error(error: impl Into<io::Error>) -> Error {
    Error::at(Path::new("standard output"))(error)
}

/// Escapes what would disturb a terminal, in text that may be partly escaped already.
pub fn defuse(text: &str) -> String {
    let parts: Vec<String> = text
        .split('\\')
        .map(|part| escape(part.as_bytes()))
        .collect();
    parts.join("\\")
}

/// One word that a shell reads back as `path`, and mendfs not as a flag.
pub fn quote(path: impl AsRef<OsStr>) -> String {
    let mut bytes = path.as_ref().as_bytes().to_vec();
    if bytes.starts_with(b"-") {
        bytes.splice(..0, *b"./");
    }
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:,@%".contains(byte);
    match str::from_utf8(&bytes) {
        Ok(text) if !text.is_empty() && bytes.iter().all(plain) => text.to_owned(),
        Ok(text) if defuse(text) == text => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", escape(&bytes).replace('\'', r"\'")),
    }
}

/// What a healthy pool survives, as a sentence.
pub fn may_be_lost(redundancy: Redundancy) -> String {
    match redundancy.losses() {
        0 => "It has no redundancy: damage is found, but nothing can be rebuilt.".to_owned(),
        1 => "Any one drive may be lost.".to_owned(),
        more => format!("Any {} drives may be lost.", in_words(more)),
    }
}

/// The same for a pool that is safe without the drives that it has lost.
pub fn protected(redundancy: Redundancy) -> String {
    match redundancy.losses() {
        1 => "It is protected: any one more drive may be lost.".to_owned(),
        more => format!(
            "It is protected: any {} more drives may be lost.",
            in_words(more)
        ),
    }
}

/// How a mode stores a block, such as "two copies and one parity".
pub fn stored_as(mode: Mode, redundancy: Redundancy) -> String {
    let amount = |number: usize, one: &str, several: &str| {
        format!(
            "{} {}",
            in_words(number),
            if number == 1 { one } else { several }
        )
    };
    match (mode.copies(redundancy), mode.parities(redundancy)) {
        (copies, 0) => amount(copies, "copy", "copies"),
        (1, parities) => amount(parities, "parity", "parities"),
        (_, parities) => format!("two copies and {}", amount(parities, "parity", "parities")),
    }
}

/// One word for each of `paths`.
pub fn quote_all(paths: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    paths.into_iter().map(quote).collect::<Vec<_>>().join(" ")
}

pub fn percent(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".to_owned(),
        _ => format!("{:.0}%", 100.0 * part as f64 / whole as f64),
    }
}

/// A drive's id, state, used bytes, capacity, fullness and path.
pub fn drive_cells(drive: &DriveStatus) -> [String; 6] {
    [
        drive.id.to_string(),
        painted_state(drive.state),
        format_size(drive.used_bytes),
        format_size(drive.capacity_bytes),
        percent(drive.used_bytes, drive.capacity_bytes),
        escape(drive.path.as_bytes()),
    ]
}

/// Colours `text` if a person is reading.
pub fn paint(text: &str, colour: AnsiColor) -> String {
    let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || std::env::var_os("TERM").is_none_or(|term| term == "dumb");
    if unwanted || !io::stdout().is_terminal() {
        return text.to_owned();
    }
    let style = Style::new().fg_color(Some(colour.into())).bold();
    format!("{style}{text}{style:#}")
}

pub fn painted_health(health: Health) -> String {
    let colour = match health {
        Health::Healthy => AnsiColor::Green,
        Health::Degraded => AnsiColor::Yellow,
        Health::Damaged => AnsiColor::Red,
    };
    paint(&health.to_string(), colour)
}

pub fn painted_state(state: DriveState) -> String {
    let colour = match state {
        DriveState::Ok => AnsiColor::Green,
        DriveState::Failed | DriveState::Lost => AnsiColor::Red,
        _ => AnsiColor::Yellow,
    };
    paint(&state.to_string(), colour)
}

/// Lines up `rows` under `headings`. A heading that starts with `>` is aligned
/// right, and a column with nothing in it is left out.
pub fn table<const N: usize>(headings: [&str; N], rows: &[[String; N]]) -> String {
    let top = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let lines = || std::iter::once(&top).chain(rows);
    let columns: Vec<(usize, usize)> = (0..N)
        .filter(|&i| rows.iter().any(|row| !row[i].is_empty()))
        .map(|i| (i, lines().map(|row| width(&row[i])).max().unwrap_or(0)))
        .collect();
    let mut text = String::new();
    for row in lines() {
        let mut line = String::new();
        for &(i, column_width) in &columns {
            let padding = " ".repeat(column_width - width(&row[i]));
            line += &if headings[i].starts_with('>') {
                format!("  {padding}{}", row[i])
            } else {
                format!("  {}{padding}", row[i])
            };
        }
        text = text + line.trim_end() + "\n";
    }
    text
}

/// Characters, less the colour codes of [`paint`].
fn width(cell: &str) -> usize {
    let mut parts = cell.split('\x1b');
    let first = parts.next().unwrap_or_default();
    let rest = parts.filter_map(|part| Some(part.split_once('m')?.1));
    rest.chain([first]).map(|part| part.chars().count()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_quoted_words_back_exactly() {
        let words: [&[u8]; 6] = [b"/d1", b"", b"it's $(x) *", b"a\\b", b"a\n'\\b\xffe", b"~"];
        for word in words {
            let quoted = quote(OsStr::from_bytes(word));
            assert!(!quoted.contains('\n'));
            let mut shell = std::process::Command::new("bash");
            let echoed = shell.args(["-c", &format!("printf %s {quoted}")]).output();
            assert_eq!(echoed.unwrap().stdout, word, "{quoted}");
        }
        assert_eq!(quote("-d"), "./-d");
    }

    #[test]
    fn tables_align_coloured_cells_and_drop_empty_columns() {
        let rows = [["\x1b[1mok\x1b[0m", "", "7"], ["lost", "", "100"]];
        let text = table(
            ["is", "notes", ">n"],
            &rows.map(|row| row.map(String::from)),
        );
        let expected = "  is      n\n  \x1b[1mok\x1b[0m      7\n  lost  100\n";
        assert_eq!(text, expected);
    }
}

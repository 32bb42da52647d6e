//! Sizes, times and names as people type and read them.

pub mod json_path;

use std::fmt::Write;
use std::time::Duration;

/// Fraction digits past this are below one byte or one nanosecond in any unit.
const MAX_FRACTION_DIGITS: usize = 19;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Reads a size in bytes: `4096`, `500M`, `500MiB`, `1.5T`, `4tb`, `2 GB`.
///
/// As in `dd` and `truncate`, `M` and `MiB` are powers of 1024 and `MB` is a
/// power of 1000, so `4TB` is what a disk sold as 4 TB holds. Letter case
/// doesn't matter. A fraction of a byte is dropped.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let shown = || escape(text.as_bytes());
    let invalid = || format!("'{}' is not a size; try 500M, 1.5T or 4TB", shown());
    if text.contains(',') {
        return Err(format!(
            "'{}' is not a size, as it has a comma in a number; write a decimal point, as in 1.5T, and don't group digits",
            shown()
        ));
    }
    let (number, unit) = Decimal::split(text).ok_or_else(invalid)?;
    let unit_bytes = bytes_per_unit(&unit).ok_or_else(invalid)?;
    number
        .times(unit_bytes)
        .ok_or_else(|| format!("'{}' is too large; sizes must be under 16 EiB", shown()))
}

/// Reads sizes with commas between. A small bare number just before a comma and a digit is no
/// drive's size, so that comma is taken to be part of a number.
pub fn parse_sizes(text: &str) -> Result<Vec<u64>, String> {
    let parts: Vec<&str> = text.split(',').collect();
    for pair in parts.windows(2) {
        let is_small = pair[0].trim_start().parse::<u16>().is_ok();
        if is_small && pair[1].starts_with(|c: char| c.is_ascii_digit()) {
            parse_size(&pair.join(","))?;
        }
    }
    parts.into_iter().map(parse_size).collect()
}

fn bytes_per_unit(unit: &str) -> Option<u64> {
    if matches!(unit, "" | "b") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024u64.pow(power)),
        "b" => Some(1000u64.pow(power)),
        _ => None,
    }
}

/// Reads a length of time: `90` (seconds), `500ms`, `30s`, `10m`, `1.5h`, `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let shown = || escape(text.as_bytes());
    let invalid = || format!("'{}' is not a time; try 90, 500ms, 10m or 1.5h", shown());
    let (number, unit) = Decimal::split(text).ok_or_else(invalid)?;
    let unit_nanos = match unit.as_str() {
        "us" | "µs" => 1_000,
        "ms" => 1_000_000,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => NANOS_PER_SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * NANOS_PER_SECOND,
        "h" | "hr" | "hour" | "hours" => 3_600 * NANOS_PER_SECOND,
        "d" | "day" | "days" => 86_400 * NANOS_PER_SECOND,
        _ => return Err(invalid()),
    };
    number
        .times(unit_nanos)
        .map(Duration::from_nanos)
        .ok_or_else(|| format!("'{}' is too long; times must be under 584 years", shown()))
}

/// An unsigned decimal number, kept as digits so that scaling it is exact.
struct Decimal<'a> {
    whole: &'a str,
    fraction: &'a str,
}

impl<'a> Decimal<'a> {
    /// The number that `text` opens with, and what follows it in lower case.
    fn split(text: &'a str) -> Option<(Self, String)> {
        let text = text.trim();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &text[..text.len() - unit.len()];
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if fraction.contains('.') || whole.len() + fraction.len() == 0 {
            return None;
        }
        let fraction = &fraction[..fraction.len().min(MAX_FRACTION_DIGITS)];
        let unit = unit.trim_start().to_ascii_lowercase();
        Some((Decimal { whole, fraction }, unit))
    }

    /// The product, rounded down. `None` if it overflows.
    fn times(&self, unit: u64) -> Option<u64> {
        let value = |digits: &str| {
            digits.bytes().try_fold(0u64, |sum, digit| {
                sum.checked_mul(10)?.checked_add(u64::from(digit - b'0'))
            })
        };
        let part = u128::from(value(self.fraction)?) * u128::from(unit)
            / 10u128.pow(self.fraction.len() as u32);
        value(self.whole)?
            .checked_mul(unit)?
            .checked_add(part as u64)
    }
}

/// A size for people to read, in powers of 1024: `512 B`, `1.5 KiB`, `3.6 TiB`.
pub fn format_size(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64 / 1024.0;
    for unit in ["KiB", "MiB", "GiB", "TiB", "PiB"] {
        // Anything higher would round to 1024.0.
        if value < 1023.95 {
            return format!("{value:.1} {unit}");
        }
        value /= 1024.0;
    }
    format!("{value:.1} EiB")
}

/// A length of time for people to read: `250 ms`, `4.2 s`, `3 min 20 s`, `2 h 5 min`.
pub fn format_duration(duration: Duration) -> String {
    let pair = |major: u64, major_unit: &str, minor: u64, minor_unit: &str| match minor {
        0 => format!("{major} {major_unit}"),
        _ => format!("{major} {major_unit} {minor} {minor_unit}"),
    };
    match duration.as_secs() {
        0 if duration.is_zero() => "0 s".to_owned(),
        0 if duration.as_millis() == 0 => format!("{} µs", duration.as_micros()),
        0 => format!("{} ms", duration.as_millis()),
        s @ ..60 => match duration.subsec_millis() / 100 {
            0 => format!("{s} s"),
            tenths => format!("{s}.{tenths} s"),
        },
        s @ ..3_600 => pair(s / 60, "min", s % 60, "s"),
        s @ ..86_400 => pair(s / 3_600, "h", s % 3_600 / 60, "min"),
        s => pair(s / 86_400, "d", s % 86_400 / 3_600, "h"),
    }
}

/// A name or path made safe for one line of a report.
///
/// Plain UTF-8 stays. Backslashes are doubled; newlines, returns and tabs become
/// `\n`, `\r` and `\t`; other control characters and invalid bytes become `\xNN`,
/// byte by byte. `printf %b` gives the original back.
pub fn escape(bytes: &[u8]) -> String {
    fn push_hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            // Writing to a String can't fail.
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                '\n' => text.push_str("\\n"),
                '\r' => text.push_str("\\r"),
                '\t' => text.push_str("\\t"),
                c if disturbs_a_line(c) => {
                    push_hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
                }
                c => text.push(c),
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// Controls, Unicode's line separators, and the marks that reorder what follows.
fn disturbs_a_line(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A small number, as a sentence has it.
pub fn in_words(number: usize) -> String {
    let word = ["none", "one", "two", "three", "four"].get(number);
    word.map_or_else(|| number.to_string(), |word| (*word).to_owned())
}

/// `1 drive`, `2 drives`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            ("12b", 12),
            (".5k", 512),
            ("500M", 500 << 20),
            ("500MiB", 500 << 20),
            ("1.5T", 3 << 39),
            ("4tb", 4_000_000_000_000),
            (" 2 GB ", 2_000_000_000),
            ("4.1GB", 4_100_000_000),
            ("0.99999999999999999999999999K", 1023),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn bad_sizes_are_refused_in_one_line() {
        for text in [
            "", ".", "M", "-1", "1.2.3", "1e3", "5X", "5é", "1,5G", "1\nx",
        ] {
            let message = parse_size(text).unwrap_err();
            assert!(message.contains("not a size") && !message.contains('\n'));
        }
        for text in ["16E", "18446744073709551616", "18.5EB"] {
            assert!(parse_size(text).unwrap_err().contains("too large"));
        }
    }

    #[test]
    fn times_default_to_seconds() {
        for (text, millis) in [
            ("90", 90_000),
            ("500ms", 500),
            ("10m", 600_000),
            ("1.5H", 5_400_000),
            ("2 days", 172_800_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "-5", "soon", "1h30m", "inf", "999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_in_the_largest_unit_that_fits() {
        assert_eq!(format_size(1023), "1023 B");
        assert_eq!(format_size(1536), "1.5 KiB");
        assert_eq!(format_size((1 << 20) - 1), "1.0 MiB");
        assert_eq!(format_size(u64::MAX), "16.0 EiB");
    }

    #[test]
    fn times_print_in_at_most_two_units() {
        for (millis, text) in [
            (0, "0 s"),
            (250, "250 ms"),
            (4_250, "4.2 s"),
            (60_000, "1 min"),
            (200_000, "3 min 20 s"),
            (7_510_000, "2 h 5 min"),
            (90_000_000, "1 d 1 h"),
        ] {
            assert_eq!(format_duration(Duration::from_millis(millis)), text);
        }
    }

    #[test]
    fn escaping_keeps_text_and_hides_what_would_break_a_line() {
        assert_eq!(escape("写真/it's é".as_bytes()), "写真/it's é");
        assert_eq!(escape(b"a\nb\\n\x1b[0m\xff"), r"a\nb\\n\x1b[0m\xff");
        assert_eq!(escape("\u{202e}x".as_bytes()), r"\xe2\x80\xaex");
    }
}

//! The little languages inside string options. Each error is the first half of a message, which an
//! example completes.

use std::time::Duration;

/// As much as `Header`'s type parameters hold.
pub const MAX_HEADER_LEN: usize = 64;

pub fn duration(text: &str) -> Result<Duration, String> {
    let mut units = text
        .split(|c: char| !c.is_alphabetic())
        .filter(|unit| !unit.is_empty())
        .peekable();
    if units.peek().is_none() && text.trim().parse::<f64>().is_ok() {
        return Err("this duration has no unit: add ms, s, m, h or d".into());
    }
    if units.any(|unit| {
        matches!(
            unit,
            "M" | "month" | "months" | "y" | "yr" | "yrs" | "year" | "years"
        )
    }) {
        return Err(
            "months and years vary in length: count in minutes (m), hours (h) or days (d)".into(),
        );
    }
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("a duration must be longer than zero".into()),
        Ok(duration) => Ok(duration),
        Err(_) => Err(format!(
            "{text:?} is not a duration: write a number and then ms, s, m, h or d"
        )),
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    let fault = || {
        format!(
            "{text:?} is not a size: write a whole number above zero and then B, kB, KiB, MB, MiB, GB or GiB"
        )
    };
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).ok_or_else(fault)?);
    let unit: u64 = match unit.trim_start() {
        "B" => 1,
        "kB" | "KB" => 1_000,
        "KiB" => 1 << 10,
        "MB" => 1_000_000,
        "MiB" => 1 << 20,
        "GB" => 1_000_000_000,
        "GiB" => 1 << 30,
        _ => return Err(fault()),
    };
    number
        .parse()
        .ok()
        .and_then(|number| unit.checked_mul(number))
        .filter(|size| *size > 0)
        .ok_or_else(fault)
}

/// The value of `cache`, as inclusive ranges.
pub fn final_statuses(list: &str) -> Result<Vec<(u16, u16)>, String> {
    if list.trim() == "all" {
        return Ok(vec![(100, 999)]);
    }
    let ranges = statuses(list).map_err(|item| {
        format!(r#"{item:?} is not a status or a class of them: write "all", or a list"#)
    })?;
    if !ranges.iter().any(|(first, _)| (200..400).contains(first)) {
        return Err("with this list every success would run again: name the successes too".into());
    }
    Ok(ranges)
}

/// The value of `retry`, in the same form.
pub fn retryable_statuses(list: &str) -> Result<Vec<(u16, u16)>, String> {
    let ranges = statuses(list)
        .map_err(|item| format!("{item:?} is not a status or a class of them: write a list"))?;
    if ranges.iter().any(|(first, _)| *first < 400) {
        return Err(
            "with this list a success would run again: name only failures after which nothing has happened"
                .into(),
        );
    }
    Ok(ranges)
}

/// The error is the first item that is neither a status nor a class.
fn statuses(list: &str) -> Result<Vec<(u16, u16)>, &str> {
    let range = |item: &str| match *item.as_bytes() {
        [class @ b'1'..=b'5', b'x', b'x'] => {
            Some(u16::from(class - b'0') * 100).map(|first| (first, first + 99))
        }
        [b'1'..=b'5', _, _] => item.parse().ok().map(|status| (status, status)),
        _ => None,
    };
    list.split(',')
        .map(str::trim)
        .map(|item| range(item).ok_or(item))
        .collect()
}

pub fn header_name(name: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    match name.chars().find(|c| !allowed(*c)) {
        Some(c) => Err(format!(
            "a header's name cannot contain {c:?}: use letters, digits and hyphens"
        )),
        None if (1..=MAX_HEADER_LEN).contains(&name.len()) => Ok(name.to_owned()),
        None => Err(format!(
            "a header's name has 1 to {MAX_HEADER_LEN} characters"
        )),
    }
}

pub fn namespace(name: &str) -> Result<String, String> {
    if name.is_empty() {
        Err("an empty namespace is the same as none: leave it out, or name it".into())
    } else {
        Ok(name.to_owned())
    }
}

pub fn query_names(list: &str) -> Result<Vec<String>, String> {
    let name = |name: &str| match name.chars().find(|c| "?&=%*".contains(*c)) {
        _ if name.is_empty() => {
            Err("a name is empty: list the query's names, with commas between them".into())
        }
        Some(c) => Err(format!(
            "{name:?} has {c:?}: write each name in full, decoded and with no value"
        )),
        None => Ok(name.to_owned()),
    };
    list.split(',').map(str::trim).map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in [
            ("24h", 86_400_000),
            ("1m 30s", 90_000),
            ("250ms", 250),
            ("7days", 604_800_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in [
            "",
            "0",
            "0s",
            "24",
            "1M",
            "1h 1month",
            "1y",
            "1yr",
            "-1s",
            "soon",
            "1h30",
            "99999999999999999999s",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("1MiB", 1 << 20),
            ("64 kB", 64_000),
            ("1B", 1),
            ("2GiB", 2 << 30),
        ] {
            assert_eq!(size(text), Ok(bytes));
        }
        for text in ["", "1", "0B", "MiB", "1.5MB", "1mb", "99999999999GiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn status_lists() {
        assert_eq!(
            final_statuses("2xx,3xx , 402"),
            Ok(vec![(200, 299), (300, 399), (402, 402)])
        );
        assert_eq!(final_statuses("303"), Ok(vec![(303, 303)]));
        for text in [
            "",
            "2xx,",
            "6xx",
            "20x",
            "2000",
            "all, 200",
            "099",
            "2é",
            "402",
            "1xx, 4xx, 5xx",
        ] {
            assert!(final_statuses(text).is_err(), "{text}");
        }
        assert_eq!(
            retryable_statuses("5xx, 408"),
            Ok(vec![(500, 599), (408, 408)])
        );
        for text in ["", "all", "5xx, 202", "3xx"] {
            assert!(retryable_statuses(text).is_err(), "{text}");
        }
    }
}

//! One line of a log in the Common or Combined format:
//!
//! `client identity user [day/month/year:hour:minute:second zone] "request" status bytes ...`

use time::{Date, Month};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

#[derive(PartialEq, Debug)]
pub(super) struct Line<'a> {
    pub(super) client: &'a [u8],
    /// Since 1970, in UTC.
    pub(super) seconds: i64,
    pub(super) method: &'a [u8],
    /// As the server wrote it, with its escapes.
    pub(super) target: &'a [u8],
    pub(super) status: u32,
}

pub(super) fn parse(line: &[u8]) -> Option<Line<'_>> {
    let (who, rest) = split(line, b'[')?;
    let (time, rest) = split(rest, b']')?;
    let (request, rest) = quoted(rest.trim_ascii_start())?;
    let status = words(rest).next()?;
    if status.len() != 3 {
        return None;
    }
    let status = number(status)?;
    let (method, rest) = split(request, b' ').unwrap_or((request, b""));
    // A careless client's target may hold spaces, and the oldest ones name no protocol.
    let protocol = rest.windows(6).rposition(|window| window == b" HTTP/");
    let target = rest[..protocol.unwrap_or(rest.len())].trim_ascii();
    Some(Line { client: client(who)?, seconds: seconds(time)?, method, target, status })
}

/// Apache's `vhost_combined` puts the site's name and port first.
fn client(who: &[u8]) -> Option<&[u8]> {
    let mut words = words(who);
    let first = words.next()?;
    let second = words.next()?;
    let third = words.next()?;
    let names_a_site = second != b"-" && third == b"-" && words.next().is_some();
    Some(if names_a_site { second } else { first })
}

/// What lies within the opening pair of quotes, and what follows. A backslash hides a quote.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.strip_prefix(b"\"")?;
    let mut at = 0;
    while *text.get(at)? != b'"' {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    Some((&text[..at], &text[at + 1..]))
}

/// From `10/Oct/2000:13:55:36 -0700`. A fraction of a second is dropped, and no zone means UTC.
fn seconds(text: &[u8]) -> Option<i64> {
    let (local, zone) = split(text, b' ').unwrap_or((text, b"+0000"));
    let mut fields = local.split(|byte| b"/:.".contains(byte));
    let day = number(fields.next()?)?;
    let month = fields.next()?;
    let month = MONTHS.iter().position(|name| name.as_bytes().eq_ignore_ascii_case(month))?;
    let mut up_to = |most: u32| number(fields.next()?).filter(|&value| value <= most);
    let year = up_to(9999)?;
    let hour = up_to(23)?;
    let minute = up_to(59)?;
    // A leap second counts as the first of the next minute.
    let second = up_to(60)?;
    let month = Month::January.nth_next(month as u8);
    let date = Date::from_calendar_date(year as i32, month, day.try_into().ok()?).ok()?;
    let midnight = date.midnight().assume_utc().unix_timestamp();
    Some(midnight + i64::from(hour * 3600 + minute * 60 + second) - offset(zone)?)
}

fn offset(zone: &[u8]) -> Option<i64> {
    let (&[sign @ (b'+' | b'-'), a, b, c, d] | &[sign @ (b'+' | b'-'), a, b, b':', c, d]) = zone
    else {
        return None;
    };
    let seconds = i64::from(number(&[a, b])? * 3600 + number(&[c, d])? * 60);
    Some(if sign == b'-' { -seconds } else { seconds })
}

fn number(digits: &[u8]) -> Option<u32> {
    if !(1..=9).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some(digits.iter().fold(0, |value, digit| value * 10 + u32::from(digit - b'0')))
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_those_of_the_calendar() {
        for (time, expected) in [
            ("01/Jan/1970:00:00:00 +0000", Some(0)),
            ("10/Oct/2000:13:55:36 -0700", Some(971_211_336)),
            ("29/Feb/2024:05:30:00.250 +05:30", Some(1_709_164_800)),
            ("31/dec/2099:23:59:59", Some(4_102_444_799)),
            ("31/Dec/2016:23:59:60 +0000", Some(1_483_228_800)),
            ("01/Jan/0000:00:00:00 +0000", Some(-62_167_219_200)),
            ("257/Jan/2024:00:00:00 +0000", None),
            ("29/Feb/2100:00:00:00 +0000", None),
            ("00/Jan/2024:00:00:00 +0000", None),
            ("01/Jan/2024:24:00:00 +0000", None),
            ("01/Jan/2024:00:00:00 CET", None),
        ] {
            assert_eq!(seconds(time.as_bytes()), expected, "{time}");
        }
    }

    #[test]
    fn lines_are_read_as_servers_write_them() {
        let time = "[01/Jan/1970:00:00:07 +0000]";
        for (who, rest, target) in [
            ("::1 - -", r#""GET /a HTTP/1.1" 200 5"#, "/a"),
            ("::1 - Jo Doe", r#""GET /a b HTTP/2.0" 200 - "-" "x [y] \"z\"""#, "/a b"),
            ("example.org:443 ::1 - -", r#""GET /\"a\\" 200 5"#, r#"/\"a\\"#),
        ] {
            let text = format!("{who} {time} {rest}");
            let target = target.as_bytes();
            let expected = Line { client: b"::1", seconds: 7, method: b"GET", target, status: 200 };
            assert_eq!(parse(text.as_bytes()), Some(expected));
            let status = text.find(" 200").unwrap();
            assert!((0..status + 4).all(|len| parse(&text.as_bytes()[..len]).is_none()));
        }
    }
}

//! Times, in milliseconds since 1970. One without a zone is in UTC.

use ::time::{Date, Month};

use super::{number, split};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// The time that `text` starts with: `10/Oct/2000:13:55:36 -0700`, `2000-10-10T13:55:36.25Z`, or a
/// count of seconds or their fractions since 1970.
pub(super) fn at_start(text: &[u8]) -> Option<i64> {
    let mut rest = Cursor(text);
    let first = rest.digits();
    let date = match first.len() {
        1 | 2 if rest.takes(b"/") => {
            let name = rest.0.split_off(..3)?;
            let month = MONTHS.iter().position(|it| it.as_bytes().eq_ignore_ascii_case(name))?;
            date(rest.after(b"/", 9999)?, month as u64 + 1, number(first)?)?
        }
        4 => date(number(first)?, rest.after(b"-/", 12)?, rest.after(b"-/", 31)?)?,
        10 | 13 | 16 | 19 => {
            let mut millis = number(&first[..first.len().min(13)])? as i64;
            if first.len() == 10 {
                millis = 1000 * millis + rest.fraction();
            }
            return Some(millis);
        }
        _ => return None,
    };
    let hour = rest.after(b":T \t", 23)?;
    let minute = rest.after(b":", 59)?;
    // A leap second counts as the first of the next minute.
    let second = rest.after(b":", 60)?;
    let fraction = rest.fraction();
    let local =
        date.midnight().assume_utc().unix_timestamp() + (hour * 3600 + minute * 60 + second) as i64;
    Some((local - offset(rest.0)?) * 1000 + fraction)
}

fn date(year: u64, month: u64, day: u64) -> Option<Date> {
    let month = Month::try_from(month as u8).ok()?;
    Date::from_calendar_date(year as i32, month, day.try_into().ok()?).ok()
}

/// The seconds by which the zone at the start of `text` is ahead. One that has only a name is refused,
/// since names are ambiguous.
fn offset(text: &[u8]) -> Option<i64> {
    let text = text.strip_prefix(b" ").unwrap_or(text);
    let zone = text.split(|byte| b" ]\"\t".contains(byte)).next().unwrap_or_default();
    match zone {
        b"Z" | b"UTC" | b"GMT" => Some(0),
        [sign @ (b'+' | b'-'), digits @ ..] if !digits.is_empty() => {
            let (hours, minutes) = split(digits, b':').or(digits.split_at_checked(2))?;
            let minutes = if minutes.is_empty() { 0 } else { number(minutes)? };
            let hours = number(hours).filter(|&hours| hours < 24 && minutes < 60)?;
            let seconds = (hours * 3600 + minutes * 60) as i64;
            Some(if *sign == b'-' { -seconds } else { seconds })
        }
        [_, .., b'T'] if zone.len() <= 4 && zone.iter().all(u8::is_ascii_uppercase) => None,
        _ => Some(0),
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn digits(&mut self) -> &'a [u8] {
        let count = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.0.split_off(..count).unwrap_or_default()
    }

    fn takes(&mut self, marks: &[u8]) -> bool {
        self.0.first().is_some_and(|mark| marks.contains(mark))
            && self.0.split_off_first().is_some()
    }

    /// The number after one of these marks.
    fn after(&mut self, marks: &[u8], most: u64) -> Option<u64> {
        self.takes(marks).then(|| number(self.digits()))?.filter(|&value| value <= most)
    }

    fn fraction(&mut self) -> i64 {
        let digits = if self.takes(b".,") { self.digits() } else { &[] };
        digits.iter().zip([100, 10, 1]).map(|(digit, unit)| i64::from(digit - b'0') * unit).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_those_of_the_calendar() {
        for (time, expected) in [
            ("01/Jan/1970:00:00:00 +0000", Some(0)),
            ("10/Oct/2000:13:55:36 -0700", Some(971_211_336_000)),
            ("10/Oct/2000:13:55:36 -0700 0.125]", Some(971_211_336_000)),
            ("29/Feb/2024:05:30:00.250 +05:30", Some(1_709_164_800_250)),
            ("31/dec/2099:23:59:59", Some(4_102_444_799_000)),
            ("31/Dec/2016:23:59:60 +0000", Some(1_483_228_800_000)),
            ("01/Jan/0000:00:00:00 +0000", Some(-62_167_219_200_000)),
            ("2000-10-10T13:55:36-07:00", Some(971_211_336_000)),
            ("2000-10-10 20:55:36.123456789Z", Some(971_211_336_123)),
            ("1450436400.5", Some(1_450_436_400_500)),
            ("1450436400250000000", Some(1_450_436_400_250)),
            ("257/Jan/2024:00:00:00 +0000", None),
            ("29/Feb/2100:00:00:00 +0000", None),
            ("00/Jan/2024:00:00:00 +0000", None),
            ("01/Jan/2024:24:00:00 +0000", None),
            ("01/Jan/2024:00:00:00 CET", None),
            ("2000-10-10", None),
        ] {
            assert_eq!(at_start(time.as_bytes()), expected, "{time}");
        }
    }
}

//! What one line of a log says, whichever server wrote it.
//!
//! Fields are found by their names where the log has names, and otherwise by their shapes.

mod address;
mod named;
mod shaped;
mod time;

use std::borrow::Cow;

use self::named::Columns;

type Text<'a> = Cow<'a, [u8]>;

/// The places in which a line may name its client.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Place {
    /// Where the format has it.
    Usual,
    /// The line's first address.
    First,
    /// Among the addresses that a proxy has forwarded.
    Forwarded,
}

impl Place {
    pub(super) const ALL: [Self; 3] = [Self::Usual, Self::First, Self::Forwarded];
}

#[derive(PartialEq, Debug)]
pub(super) struct Line<'a> {
    /// One for each [`Place`]. That of the usual one stands in where there is none.
    pub(super) clients: [Text<'a>; 3],
    /// Since 1970, in UTC.
    pub(super) millis: i64,
    pub(super) is_get: bool,
    /// As the server wrote it, with its escapes.
    pub(super) target: Text<'a>,
    pub(super) status: u64,
    pub(super) bytes: Option<u64>,
    /// In lower case, and without a port.
    pub(super) host: Option<String>,
}

/// A field that a line lacks.
pub(super) type Lack = &'static str;

/// What a reader has found in a line, before it is known to be enough.
#[derive(Default)]
struct Found<'a> {
    clients: [Option<&'a [u8]>; 3],
    millis: Option<i64>,
    /// The method and the target.
    request: Option<(&'a [u8], &'a [u8])>,
    status: Option<u64>,
    bytes: Option<u64>,
    host: Option<&'a [u8]>,
}

impl<'a> Found<'a> {
    fn into_line(self) -> Result<Line<'a>, Lack> {
        let (method, target) = self.request.ok_or("request")?;
        let status = self.status.filter(|status| *status < 1000).ok_or("status")?;
        let millis = self.millis.ok_or("time")?;
        let usual = self.clients.into_iter().flatten().next().ok_or("client")?;
        Ok(Line {
            clients: self.clients.map(|client| client.unwrap_or(usual).into()),
            millis,
            is_get: method == b"GET",
            target: target.into(),
            status,
            bytes: self.bytes,
            host: self.host.filter(|&host| host != b"-").or_else(|| host_in(target)).map(host_name),
        })
    }
}

impl Line<'_> {
    fn into_owned(self) -> Line<'static> {
        let owned = |text: Text| Cow::Owned(text.into_owned());
        Line { clients: self.clients.map(owned), target: owned(self.target), ..self }
    }
}

/// It remembers the columns that a W3C log last announced.
#[derive(Default)]
pub(super) struct Parser {
    columns: Option<Columns>,
}

impl Parser {
    /// `None` for a line that is blank, or that is about the log itself.
    pub(super) fn parse<'a>(&mut self, text: &'a [u8]) -> Option<Result<Line<'a>, Lack>> {
        const REMARKS: [&str; 6] =
            ["#Software:", "#Version:", "#Date:", "#Start-Date:", "#End-Date:", "#Remark:"];
        if text.is_empty() || REMARKS.iter().any(|remark| text.starts_with(remark.as_bytes())) {
            return None;
        }
        if let Some(names) = text.strip_prefix(b"#Fields:") {
            self.columns = Columns::new(names);
            return self.columns.is_none().then_some(Err("request"));
        }
        if let Some(Ok(line)) = self.columns.as_ref().map(|columns| columns.parse(text)) {
            return Some(Ok(line));
        }
        if text.contains(&ESCAPE) {
            return Some(unannounced(&without_colours(text)).map(Line::into_owned));
        }
        Some(unannounced(text).map_err(|lack| match &self.columns {
            Some(columns) => columns.parse(text).err().unwrap_or(lack),
            None => lack,
        }))
    }
}

fn unannounced(text: &[u8]) -> Result<Line<'_>, Lack> {
    named::json(text).unwrap_or_else(|| shaped::parse(text))
}

const ESCAPE: u8 = 0x1b;

/// Drops sequences such as `ESC [ 1 ; 32 m`.
fn without_colours(text: &[u8]) -> Vec<u8> {
    let mut pieces = text.split(|&byte| byte == ESCAPE);
    let mut plain = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let end = piece.iter().position(u8::is_ascii_alphabetic).map_or(0, |last| last + 1);
        plain.extend(&piece[end..]);
    }
    plain
}

/// The method and the target of `GET /a HTTP/1.1`.
fn request_line(request: &[u8]) -> (&[u8], &[u8]) {
    let (method, rest) = split(request, b' ').unwrap_or((request, b""));
    // A careless client's target may hold spaces, and the oldest ones name no protocol.
    let protocol = rest.windows(6).rposition(|window| window == b" HTTP/");
    (method, rest[..protocol.unwrap_or(rest.len())].trim_ascii())
}

/// A request to a proxy names its host.
fn host_in(target: &[u8]) -> Option<&[u8]> {
    let rest = target.strip_prefix(b"http://").or_else(|| target.strip_prefix(b"https://"))?;
    rest.split(|&byte| byte == b'/').next()
}

pub(super) fn host_name(host: &[u8]) -> String {
    String::from_utf8_lossy(address::without_port(host)).to_ascii_lowercase()
}

fn number(digits: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some(digits.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')))
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_read_as_servers_write_them() {
        let time = "[01/Jan/1970:00:00:07 +0000]";
        for (who, rest, target) in [
            ("::1 - -", r#""GET /a HTTP/1.1" 200 5"#, "/a"),
            ("::1 - Jo Doe", r#""GET /a b HTTP/2.0" 200 - "-" "x [y] \"z\"""#, "/a b"),
            ("example.org:443 ::1 - -", r#""GET /\"a\\" 200 5"#, r#"/\"a\\"#),
        ] {
            let text = format!("{who} {time} {rest}");
            let parse = |len| Parser::default().parse(&text.as_bytes()[..len]);
            let line = parse(text.len()).unwrap().unwrap();
            assert_eq!((&*line.clients[0], &*line.target), (&b"::1"[..], target.as_bytes()));
            assert_eq!((line.millis, line.is_get, line.status), (7000, true, 200));
            let status = text.find(" 200").unwrap();
            assert!((1..status + 4).all(|len| parse(len).unwrap().is_err()));
        }
    }
}

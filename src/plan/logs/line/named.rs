//! Lines whose fields have names: JSON objects, and the rows of a W3C log.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::LazyLock;

use serde_json::{Map, Value};

use super::address::{first_of_list, without_port};
use super::{Found, Lack, Line, number, request_line, shaped, time, words};

#[derive(Clone, Copy)]
enum Field {
    Client,
    Forwarded,
    Time,
    /// A W3C log has the day apart from the time.
    Date,
    Method,
    Target,
    /// The method and the target together.
    Request,
    Status,
    Bytes,
    Host,
    /// A whole line of text, which something has wrapped.
    Message,
}

/// Each field's names, the likeliest first, in lower case and with only their letters and digits.
const NAMES: [(Field, &str); 11] = [
    (
        Field::Client,
        "clientip cip clienthost remoteip remoteaddr clientaddr remoteaddress remotehost client ip",
    ),
    (
        Field::Forwarded,
        "xforwardedfor httpxforwardedfor csxforwardedfor requestxforwardedfor forwardedfor xff",
    ),
    (
        Field::Time,
        "startutc edgestarttimestamp startlocal msec timeiso8601 timelocal ts timestamp time datetime",
    ),
    (Field::Date, "date"),
    (Field::Method, "requestmethod clientrequestmethod csmethod httpmethod method verb"),
    (
        Field::Target,
        "requesturi clientrequesturi requestpath clientrequestpath csuristem csuri requesturl uri url path",
    ),
    (Field::Request, "request requestline"),
    (
        Field::Status,
        "edgeresponsestatus downstreamstatus scstatus status statuscode responsecode responsestatus",
    ),
    (
        Field::Bytes,
        "bodybytessent edgeresponsebodybytes downstreamcontentsize edgeresponsebytes scbytes bytessent responsesize size bytes",
    ),
    (
        Field::Host,
        "clientrequesthost requesthost xhostheader cshost httphost host vhost servername",
    ),
    (Field::Message, "log message"),
];

/// A field, and the rank of a name among that field's.
type Meaning = (Field, usize);

static MEANINGS: LazyLock<HashMap<&[u8], Meaning>> = LazyLock::new(|| {
    let mut meanings = HashMap::new();
    for (field, names) in NAMES {
        meanings.extend(words(names.as_bytes()).zip(0..).map(|(name, rank)| (name, (field, rank))));
    }
    meanings
});

fn meaning(name: &[u8]) -> Option<Meaning> {
    let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    MEANINGS.get(&letters.map(u8::to_ascii_lowercase).collect::<Vec<u8>>()[..]).copied()
}

/// For each field, the value under its likeliest name so far, and that name's rank.
#[derive(Default)]
struct Values<'a>([Option<(usize, Cow<'a, [u8]>)>; NAMES.len()]);

impl<'a> Values<'a> {
    fn offer(&mut self, (field, rank): Meaning, value: Cow<'a, [u8]>) {
        let best = &mut self.0[field as usize];
        let is_blank = value.is_empty() || *value == *b"-";
        if !is_blank && best.as_ref().is_none_or(|&(best, _)| rank < best) {
            *best = Some((rank, value));
        }
    }

    /// An object's own members win over those of the objects within it.
    fn offer_members(&mut self, object: &'a Map<String, Value>) {
        for (name, value) in object {
            // A header's values are a list.
            let text = match value.get(0).unwrap_or(value) {
                Value::String(text) => Cow::Borrowed(text.as_bytes()),
                Value::Number(number) => Cow::Owned(number.to_string().into_bytes()),
                _ => continue,
            };
            if let Some(meaning) = meaning(name.as_bytes()) {
                self.offer(meaning, text);
            }
        }
        for inner in object.values().filter_map(Value::as_object) {
            self.offer_members(inner);
        }
    }

    fn get(&self, field: Field) -> Option<&[u8]> {
        self.0[field as usize].as_ref().map(|(_, value)| &**value)
    }

    fn line(&self) -> Result<Line<'static>, Lack> {
        let together = self.get(Field::Request).map(request_line);
        let request = together.filter(|(_, target)| !target.is_empty());
        let request = request.or(self.get(Field::Method).zip(self.get(Field::Target)));
        if let Some(message) = self.get(Field::Message).filter(|_| request.is_none()) {
            return shaped::parse(message.trim_ascii()).map(Line::into_owned);
        }
        let on_its_date = |time| time::at_start(&[self.get(Field::Date)?, time].join(&b' '));
        let client =
            self.get(Field::Client).map(|it| first_of_list(it).unwrap_or(without_port(it)));
        let found = Found {
            clients: [client, None, self.get(Field::Forwarded).and_then(first_of_list)],
            millis: self
                .get(Field::Time)
                .and_then(|it| time::at_start(it).or_else(|| on_its_date(it))),
            request,
            status: self.get(Field::Status).and_then(number),
            bytes: self.get(Field::Bytes).and_then(number),
            host: self.get(Field::Host),
        };
        found.into_line().map(Line::into_owned)
    }
}

/// `None` unless the line ends in an object.
pub(super) fn json(text: &[u8]) -> Option<Result<Line<'static>, Lack>> {
    let start = text.ends_with(b"}").then(|| text.iter().position(|&byte| byte == b'{'))??;
    // nginx leaves bytes that are no UTF-8 as they came.
    let object = serde_json::from_str(&String::from_utf8_lossy(&text[start..])).ok()?;
    let mut values = Values::default();
    values.offer_members(&object);
    Some(values.line()).filter(|line| line.is_ok() || start == 0)
}

/// What a W3C log's `#Fields:` says of its columns.
pub(super) struct Columns(Vec<Option<Meaning>>);

impl Columns {
    /// `None` if no column has the target.
    pub(super) fn new(names: &[u8]) -> Option<Self> {
        let columns: Vec<_> = words(names).map(meaning).collect();
        let has_target = columns.iter().any(|it| matches!(it, Some((Field::Target, _))));
        has_target.then_some(Self(columns))
    }

    pub(super) fn parse(&self, text: &[u8]) -> Result<Line<'static>, Lack> {
        let cells: Vec<&[u8]> = if text.contains(&b'\t') {
            text.split(|&byte| byte == b'\t').collect()
        } else {
            words(text).collect()
        };
        if cells.len() != self.0.len() {
            return Err("value for each of the columns");
        }
        let mut values = Values::default();
        for (meaning, cell) in self.0.iter().zip(cells) {
            if let Some(meaning) = *meaning {
                values.offer(meaning, cell.into());
            }
        }
        values.line()
    }
}

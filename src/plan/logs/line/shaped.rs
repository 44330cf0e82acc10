//! Lines of plain text, whose fields are known by their shapes. The Common format is the model:
//!
//! `client identity user [time] "request" status bytes ...`
//!
//! Anything may come before, between and after, as when syslog or a container has had the line.

use super::address::{address, first_of_list, without_port};
use super::{Found, Lack, Line, number, request_line, time, words};

/// A line cut at a pair of quotes.
struct Quoted<'a> {
    before: &'a [u8],
    within: &'a [u8],
    after: &'a [u8],
}

pub(super) fn parse(text: &[u8]) -> Result<Line<'_>, Lack> {
    let has_status = |it: &Quoted| status(it.after).is_some();
    let is_request = |it: &Quoted| {
        let (method, target) = request_line(it.within);
        !target.is_empty() && method.iter().all(u8::is_ascii_uppercase)
    };
    // What a client sends in place of a request may be anything.
    let request = quotes(text).find(is_request).or_else(|| quotes(text).find(has_status));
    let Quoted { before, within, after } = request.ok_or("request")?;
    let (who, millis) = match last_time(before) {
        Some((start, millis)) => (&before[..start], Some(millis)),
        None => (before, last_time(after).map(|(_, millis)| millis)),
    };
    let who: Vec<&[u8]> = words(who).collect();
    let usual = usual_client(&who);
    let first = words(before).find_map(first_of_list);
    Found {
        clients: [usual.map(|at| client(who[at])), first, forwarded(after)],
        millis,
        request: Some(request_line(within)),
        status: status(after),
        bytes: words(after).nth(1).and_then(number),
        host: usual.and_then(|at| who.get(at.checked_sub(1)?).copied()).filter(|it| is_host(it)),
    }
    .into_line()
}

/// Each pair of quotes. A backslash hides a quote.
fn quotes(text: &[u8]) -> impl Iterator<Item = Quoted<'_>> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let open = from + text[from..].iter().position(|&byte| byte == b'"')?;
        let mut close = open + 1;
        while *text.get(close)? != b'"' {
            close += if text[close] == b'\\' { 2 } else { 1 };
        }
        from = close + 1;
        Some(Quoted { before: &text[..open], within: &text[open + 1..close], after: &text[from..] })
    })
}

fn status(after_request: &[u8]) -> Option<u64> {
    words(after_request).next().filter(|word| word.len() == 3).and_then(number)
}

/// Where the last time in `text` starts, and its value. An earlier one is that of whatever passed the
/// line on. One in brackets wins, since a bare number may only look like a time.
fn last_time(text: &[u8]) -> Option<(usize, i64)> {
    let after = |marks: &[u8]| {
        let starts = (0..text.len()).rev().filter(|&at| marks.contains(&text[at]));
        starts.into_iter().find_map(|at| Some((at, time::at_start(&text[at + 1..])?)))
    };
    after(b"[").or_else(|| after(b" \t\"")).or_else(|| Some((0, time::at_start(text)?)))
}

/// Which of the words before the time is the client: the one before the dash that stands for its
/// identity, or else the last address. Of a list of addresses it is the first.
fn usual_client(who: &[&[u8]]) -> Option<usize> {
    let is_name = |word: &[u8]| word != b"-" && !word.ends_with(b":") && !word.ends_with(b"|");
    let is_before_dash = |&at: &usize| {
        who.get(at + 1).is_some_and(|next| *next == b"-")
            && (is_name(who[at]) || address(who[at]).is_some())
    };
    let mut at = (0..who.len())
        .rfind(is_before_dash)
        .or_else(|| who.iter().rposition(|word| first_of_list(word).is_some()))
        .or((who.len() == 3 && is_name(who[0])).then_some(0))?;
    while at > 0 && who[at - 1].ends_with(b",") {
        at -= 1;
    }
    Some(at)
}

fn client(word: &[u8]) -> &[u8] {
    first_of_list(word).unwrap_or_else(|| without_port(word))
}

/// Apache's `vhost_combined` puts the site's name and port before the client.
fn is_host(word: &[u8]) -> bool {
    let name = without_port(word);
    let is_plain = name.iter().all(|&byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    let has_dot_or_port = name.contains(&b'.') || name.len() < word.len();
    is_plain && has_dot_or_port && name.iter().any(u8::is_ascii_alphabetic)
}

/// The first of the addresses that end a line or fill a pair of quotes. One with a port is a server
/// that the request was passed on to.
fn forwarded<'a>(after_request: &'a [u8]) -> Option<&'a [u8]> {
    let portless = |list: &'a [u8]| {
        let first = list.split(|&byte| byte == b',').next()?;
        first_of_list(list).filter(|_| without_port(first) == first)
    };
    let last_words = words(after_request).rev().map_while(portless);
    quotes(after_request).find_map(|it| portless(it.within)).or_else(|| last_words.last())
}

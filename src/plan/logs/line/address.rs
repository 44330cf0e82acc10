//! Addresses, as logs dress them up.

use std::net::IpAddr;

/// The IP address that a word is, without any brackets, quotes, comma or port.
pub(super) fn address(word: &[u8]) -> Option<&[u8]> {
    let is_address =
        |text: &&[u8]| str::from_utf8(text).is_ok_and(|it| it.parse::<IpAddr>().is_ok());
    let word = trimmed(word, b"\"(),");
    [trimmed(word, b"[]"), without_port(word)].into_iter().find(is_address)
}

/// The first of a list such as `10.0.0.7, 10.9.9.9`, if that is an address.
pub(super) fn first_of_list(list: &[u8]) -> Option<&[u8]> {
    address(list.split(|&byte| byte == b',').next()?.trim_ascii())
}

/// For `name:80`, `10.0.0.7:80` and `[::1]:80`. Anything else stays as it is.
pub(super) fn without_port(word: &[u8]) -> &[u8] {
    let Some(colon) = word.iter().rposition(|&byte| byte == b':') else { return word };
    let (host, port) = (&word[..colon], &word[colon + 1..]);
    match host {
        _ if super::number(port).is_none() => word,
        [b'[', inside @ .., b']'] => inside,
        _ if host.contains(&b':') => word,
        _ => host,
    }
}

fn trimmed<'a>(mut word: &'a [u8], marks: &[u8]) -> &'a [u8] {
    while let [mark, rest @ ..] = word
        && marks.contains(mark)
    {
        word = rest;
    }
    while let [rest @ .., mark] = word
        && marks.contains(mark)
    {
        word = rest;
    }
    word
}

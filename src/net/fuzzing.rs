//! Ways into the parsers, for `tests/fuzz`. Each takes any bytes, and panics only at a fault.

use std::time::{Duration, SystemTime};

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use super::edge::{OriginAddress, Path};
use super::http::conditions::Validators;
use super::http::range::Selection;
use super::multicast::{Needs, Quality, Reception, Schedule, add_tag};
use super::protocol::{
    Announcement, Burst, Bytes32, FRAGMENT_BYTES, Length, REPORT_ENTRIES, Report, Session, Status,
    join_order, split_order,
};
use super::publisher::{Publisher, read_signature};
use super::{credentials, tls};

/// Its last fragment has two symbols, so that few packets reach the decoder.
const LENGTH: Length = Length(FRAGMENT_BYTES + 2000);

/// Multicast packets, each after its length as in an order. Each is offered as it is, and with a good
/// tag, which any edge of a transfer can make.
pub fn packets(input: &[u8]) {
    let session = Session { group: ([239, 255, 0, 1], 7400).into(), tsi: 1, key: Bytes32([7; 32]) };
    let reception = Reception::new(session, LENGTH);
    for packet in split_order(input).unwrap_or_else(|| vec![input]) {
        reception.offer(packet);
        let header_words = packet.get(2).map_or(0, |&words| usize::from(words));
        if (3..200).contains(&header_words) && packet.len() >= 4 * header_words {
            let mut ours = packet.to_vec();
            ours[8..12].copy_from_slice(&session.tsi.to_be_bytes());
            assert!(reception.offer(&add_tag(&ours, &session.key)));
        }
    }
    if let (_, Some(bytes)) = reception.decode(1) {
        assert_eq!(bytes.len(), LENGTH.fragment_len(1));
    }
}

/// Any of the protocol's bodies.
pub fn message(input: &[u8]) {
    if let Some(requests) = split_order(input) {
        assert_eq!(join_order(requests.into_iter()), input);
    }
    if let Ok(announcement) = serde_json::from_slice(input) {
        check_length(&announcement);
    }
    if let Ok(Status { feed: Some(feed), .. }) = serde_json::from_slice(input) {
        check_length(&feed);
    }
    if let Ok(report) = serde_json::from_slice(input) {
        check_repairs(&report);
    }
    if let Ok(bursts) = serde_json::from_slice::<Vec<Burst>>(input) {
        let quality = Quality::default();
        let mut needs = Needs::new(LENGTH, &quality);
        for burst in bursts {
            for heard in needs.hear(&[burst]) {
                needs.note(&heard, u32::from(heard.hash.0[0]) << 4, false);
            }
            let report = needs.next().report;
            assert!(report.loss <= 100 && report.lacks.len() <= REPORT_ENTRIES);
        }
    }
}

fn check_length(announcement: &Announcement) {
    let length = announcement.bytes;
    let last = length.fragments().saturating_sub(1);
    assert_eq!(length.span(last).end, length.0);
    assert_eq!(length.fragment_len(last + 1), 0);
}

/// However often a report is repeated, the origin sends only so much.
fn check_repairs(report: &Report) {
    let mut schedule = Schedule::new(LENGTH, 0);
    let mut symbols = 0;
    while let Some(turn) = schedule.next(LENGTH.0) {
        symbols += turn.symbols.len();
        assert!(symbols < 50_000);
        schedule.note(report, 0);
    }
}

/// A client's request: its path, and then a header on each line.
pub fn request(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    if let Some(Path(path)) = Path::parse(lines.next().unwrap_or_default()) {
        assert!(path.starts_with(b"/") && !path.windows(2).any(|pair| pair == b"//"));
        assert!(path.split(|&byte| byte == b'/').all(|step| step != b"." && step != b".."));
    }
    let mut headers = HeaderMap::new();
    for line in lines.take(100) {
        if let Some((name, value)) = line.split_once(": ")
            && let Ok(name) = name.parse::<HeaderName>()
            && let Ok(value) = value.parse::<HeaderValue>()
        {
            headers.append(name, value);
        }
    }
    let modified = Some(SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_777));
    let validators = Validators { etag: "\"tag\"".to_owned(), modified };
    if validators.verdict(&headers).is_some() || !validators.allow_range(&headers) {
        assert!(headers.keys().any(|name| name.as_str().starts_with("if-")));
    }
    for size in [0, 1, 1000, u64::MAX] {
        if let Selection::Part(bytes) = Selection::of(&headers, size) {
            assert!(bytes.start < bytes.end && bytes.end <= size);
        }
    }
}

/// A file of credentials or a signature, and after a zero byte a token, a key or an address.
pub fn secrets(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    let file = parts.next().unwrap_or_default();
    let text = String::from_utf8_lossy(parts.next().unwrap_or_default());
    // The whole input is tried too, since a file in UTF-16 has zero bytes.
    for file in [file, input] {
        if let Some(origin) = credentials::parse_either(file) {
            let _ = tls::acceptor(&origin);
            origin.has_host(&text);
            assert!(origin.identify(&text).is_none_or(|user| origin.is_enrolled(user)));
        }
    }
    let signature = read_signature(&file.to_vec().into()).ok();
    if let Ok(publisher) = text.parse::<Publisher>() {
        assert!(text.trim().eq_ignore_ascii_case(&publisher.to_string()));
        assert!(!publisher.has_signed("a catalog that nobody has signed", signature));
    }
    if let Ok(address) = text.parse::<OriginAddress>() {
        assert!(text.contains(&address.to_string()));
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::testing::Random;

    type Target = fn(&[u8]);

    #[test]
    fn the_fuzzers_samples_and_mutations_of_them_break_no_rule() {
        let mut random = Random::new(1);
        let targets: [(&str, Target); 4] = [
            ("packets", packets),
            ("message", message),
            ("request", request),
            ("secrets", secrets),
        ];
        for (name, target) in targets {
            let folder = format!("{}/tests/fuzz/net/{name}", env!("CARGO_MANIFEST_DIR"));
            let mut samples: Vec<_> =
                fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
            samples.sort();
            assert!(!samples.is_empty());
            for sample in samples {
                let sample = fs::read(sample).unwrap();
                target(&sample);
                for _ in 0..500 {
                    target(&mutated(&sample, &mut random));
                }
            }
        }
    }

    fn mutated(sample: &[u8], random: &mut Random) -> Vec<u8> {
        let mut bytes = sample.to_vec();
        // Half of the changes fall near the start, where a packet has its header.
        let reach = [bytes.len(), bytes.len().min(32)][random.below(2)];
        let at = random.below(reach);
        match random.below(4) {
            0 => bytes[at] = random.bytes(1)[0],
            1 => bytes[at] = sample[random.below(sample.len())],
            2 => bytes.truncate(at),
            _ => drop(bytes.splice(at..at, vec![b'9'; 1 + random.below(20)])),
        }
        bytes
    }
}

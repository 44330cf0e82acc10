//! Values of flags that the origin and the edge share.

use std::time::Duration;

use veilcast::Size;

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give seconds up to a million, such as 30 or 0.25")
}

pub fn byte_count(text: &str) -> Result<u64, String> {
    match text.parse::<Size>().map_err(|error| error.to_string())? {
        Size::Bytes(bytes) => Ok(bytes),
        _ => Err("give bytes, such as 500MB or 10GiB".to_owned()),
    }
}

//! A file's media type, by the end of its name.

/// Where the general table is out of date, or differs from what players and installers expect.
const PREFERRED: [(&str, &str); 14] = [
    ("ts", "video/mp2t"),
    ("m3u8", "application/vnd.apple.mpegurl"),
    ("mpd", "application/dash+xml"),
    ("m4s", "video/iso.segment"),
    ("m4a", "audio/mp4"),
    ("cmfv", "video/mp4"),
    ("cmfa", "audio/mp4"),
    ("aac", "audio/aac"),
    ("js", "text/javascript"),
    ("mjs", "text/javascript"),
    ("map", "application/json"),
    ("woff", "font/woff"),
    ("otf", "font/otf"),
    ("whl", "application/zip"),
];

/// It states no character set, which would override the one that a page states itself.
pub fn type_of(name: &[u8]) -> &'static str {
    let last = name.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let extension = last.iter().rposition(|&byte| byte == b'.').map(|dot| &last[dot + 1..]);
    let known = |extension: &str| {
        let preferred = PREFERRED.iter().find(|(known, _)| known.eq_ignore_ascii_case(extension));
        preferred.map(|&(_, kind)| kind).or_else(|| mime_guess::from_ext(extension).first_raw())
    };
    extension
        .and_then(|it| str::from_utf8(it).ok())
        .and_then(known)
        .unwrap_or("application/octet-stream")
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_types_of_the_web_and_of_streams_are_the_registered_ones() {
        for (name, expected) in [
            ("a.b/INDEX.HTML", "text/html"),
            ("a.wasm", "application/wasm"),
            ("a.svg", "image/svg+xml"),
            ("a.avif", "image/avif"),
            ("a.woff2", "font/woff2"),
            ("a.webmanifest", "application/manifest+json"),
            ("a.vtt", "text/vtt"),
            ("a.mp4", "video/mp4"),
            ("a.TS", "video/mp2t"),
            ("a.html/Packages", "application/octet-stream"),
            ("html", "application/octet-stream"),
        ] {
            assert_eq!(super::type_of(name.as_bytes()), expected, "{name}");
        }
    }
}

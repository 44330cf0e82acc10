//! Logs as real servers, proxies and collectors write them.

use veilcast::logs::{AccessLog, Reading};

use crate::common::{Sandbox, assert_mentions};
use crate::generated::{library, library_of};
use crate::logs::gzipped;
use crate::warnings;

const REST: &str = r#"- - [18/Dec/2015:11:00:0S +0000] "GET /f1 HTTP/1.1" 200 100000"#;

/// Two lines from each of 100 clients, over 9 seconds. `N` is the client, `P` differs in each line,
/// and `S` is the second.
fn lines(template: &str) -> String {
    let line = |index: usize| {
        let text = template.replace("REST", REST).replace(".N", &format!(".{}", index % 100));
        let text = text.replace("::N", &format!("::{}", index % 100));
        let text = text.replace(":PORT", &format!(":{}", 50_000 + index));
        text.replace("0S", &format!("0{}", index / 20)) + "\n"
    };
    (0..200).map(line).collect()
}

fn reading(text: impl AsRef<[u8]>) -> Reading {
    let log = AccessLog::read("a log", text.as_ref(), &library(&[100_000; 2]), None);
    log.unwrap().reading().clone()
}

#[track_caller]
fn assert_read_whole(heading: &str, template: &str) -> Reading {
    let reading = reading(format!("{heading}{}", lines(template)));
    assert_eq!((reading.requests, reading.clients, reading.seconds), (200, 100, 9), "{template}");
    assert!(reading.left_out().is_empty() && reading.odd_sizes.count == 0, "{template}");
    reading
}

#[test]
fn the_client_is_found_whatever_stands_around_it() {
    for template in [
        "10.0.0.N REST",
        "10.0.0.N, 10.9.9.9 REST",
        "10.0.0.N,10.9.9.9 REST",
        "Dec 18 11:47:48 host nginx: 10.0.0.N REST",
        "Dec 18 11:47:48 host nginx[1302]: 10.0.0.N REST",
        "Dec 18 11:47:48 10.1.1.1 nginx[1302]: 10.0.0.N REST",
        "<190>1 2015-12-18T11:47:48Z web.example nginx 1302 - - 10.0.0.N REST",
        "web-1 | 10.0.0.N REST",
        "\x1b[36mweb-1  |\x1b[0m 10.0.0.N REST",
        "10.0.0.N:PORT REST",
        "2015-12-18T11:47:48.123456789Z stdout F 10.0.0.N REST",
        "[pod/web-5d8/nginx] 10.0.0.N REST",
        "10.0.0.N - [10.0.0.N] REST \"-\" \"curl\" 80 0.001 10.244.0.5:80 200",
        "[2001:db8::N] REST",
        "[2001:db8::N]:PORT REST",
        "2001:db8::N REST",
        "example.org:443 client.N.example REST",
        "10.0.0.N REST \"-\" \"curl/8\" \"-\"",
    ] {
        assert_eq!(assert_read_whole("", template).client_address, None, "{template}");
    }
}

#[test]
fn times_and_statuses_are_found_in_other_dress() {
    for template in [
        r#"10.0.0.N - - [2015-12-18T11:00:0S+00:00] "GET /f1 HTTP/1.1" 200 100000"#,
        r#"2015-12-18 11:00:0S.250 10.0.0.N "GET /f1 HTTP/1.1" 200 100000"#,
        r#"10.0.0.N - - [18/Dec/2015:11:00:0S +0000] 0.003 "GET /f1 HTTP/1.1" 200 100000"#,
        r#"10.0.0.N - - [18/Dec/2015:11:00:0S +0000 12ms] "GET /f1 HTTP/1.1" 200 100000"#,
        r#"10.0.0.N 145043640S.125 "GET /f1 HTTP/1.1" 200 100000"#,
        "10.0.0.N - - [18/Dec/2015:11:00:0S +0000] \"\x1b[1mGET /f1 HTTP/1.1\x1b[0m\" \x1b[32m200\x1b[0m -",
    ] {
        assert_read_whole("", template);
    }
}

#[test]
fn fields_with_names_are_found_by_them() {
    let caddy = r#"{"level":"info","ts":145043640S.25,"msg":"handled request","request":{"remote_ip":"10.0.0.N","remote_port":"41342","proto":"HTTP/2.0","method":"GET","host":"example.org","uri":"/f1?x=1","headers":{"User-Agent":["curl"]}},"duration":0.0009,"size":100000,"status":200,"resp_headers":{"Date":["Fri, 18 Dec 2015"]}}"#;
    let nginx = r#"{"time_local":"18/Dec/2015:11:00:0S +0000","remote_addr":"10.0.0.N","request":"GET /f1 HTTP/1.1","status":"200","body_bytes_sent":"100000","request_time":"0.1","http_x_forwarded_for":""}"#;
    let traefik = r#"{"ClientAddr":"10.0.0.N:PORT","ClientHost":"10.0.0.N","DownstreamContentSize":100000,"DownstreamStatus":200,"OriginStatus":0,"RequestHost":"example.org","RequestMethod":"GET","RequestPath":"/f1","StartUTC":"2015-12-18T11:00:0S.1Z","time":"2015-12-19T00:00:00Z"}"#;
    let cloudflare = r#"{"ClientIP":"2001:db8::N","ClientRequestHost":"example.org","ClientRequestMethod":"GET","ClientRequestURI":"/f1","EdgeResponseBytes":100400,"EdgeResponseStatus":200,"EdgeStartTimestamp":145043640S000000000}"#;
    let docker = r#"{"log":"10.0.0.N - - [18/Dec/2015:11:00:0S +0000] \"GET /f1 HTTP/1.1\" 200 100000\n","stream":"stdout","time":"2015-12-19T00:00:00Z"}"#;
    for template in [caddy, nginx, traefik, cloudflare, docker, &format!("web-1 | {caddy}")] {
        assert_read_whole("", template);
    }
    assert_read_whole(
        "#Software: Microsoft Internet Information Services 10.0\n#Version: 1.0\n#Date: 2015-12-18 11:00:00\n\
         #Fields: date time s-ip cs-method cs-uri-stem cs-uri-query s-port c-ip cs(User-Agent) sc-status sc-substatus\n",
        "2015-12-18 11:00:0S 10.1.1.1 GET /f1 - 443 10.0.0.N Mozilla/5.0+(X11) 200 0",
    );
    assert_read_whole(
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer)\n",
        "2015-12-18\t11:00:0S\tLAX1\t100392\t10.0.0.N\tGET\td1.example.net\t/f1\t200\ta b",
    );
}

#[test]
fn a_field_that_is_missing_is_named() {
    for (line, field) in [
        (r#"10.0.0.7 - - [yesterday] "GET /f1 HTTP/1.1" 200 5"#, "no time"),
        (r#"10.0.0.7 - - [18/Dec/2015:11:00:00 CET] "GET /f1 HTTP/1.1" 200 5"#, "no time"),
        (r#"host nginx: - - - [18/Dec/2015:11:00:00 +0000] "GET /f1 HTTP/1.1" 200 5"#, "no client"),
        (r#"{"ts":1450436400,"remote_ip":"10.0.0.7","method":"GET","uri":"/f1"}"#, "no status"),
        ("nonsense", "no request"),
    ] {
        let error = AccessLog::read("a log", line.as_bytes(), &library(&[1; 2]), None).unwrap_err();
        assert_mentions(&error.to_string(), &[field]);
    }
}

#[test]
fn ranges_after_a_whole_download_continue_it() {
    let whole = lines("10.0.0.N REST");
    let reading = reading(whole.clone() + &whole.replace(" 200 ", " 206 "));
    assert_eq!((reading.requests, reading.further_ranges), (200, 200));
}

#[test]
fn compression_and_encodings_are_read_or_named() {
    let text = lines("10.0.0.N REST");
    let zipped = gzipped(text.as_bytes());
    for padding in [&b"\0\0\0\0"[..], b"\n"] {
        let reading = reading([&zipped, padding, &zipped, padding].concat());
        assert_eq!((reading.requests, reading.ends_badly), (400, false));
    }
    let cut = reading(&zipped[..zipped.len() * 2 / 3]);
    assert!(cut.ends_badly && (50..200).contains(&cut.requests), "{cut:?}");
    assert!(reading([&zipped[..], b"junk"].concat()).ends_badly);
    for (start, command) in
        [(&b"\xfd7zXZ\0"[..], "xzcat"), (b"BZh91AY", "bzcat"), (b"\x28\xb5\x2f\xfd\0", "zstdcat")]
    {
        let error = AccessLog::read("a log", start, &library(&[1]), None).unwrap_err();
        assert_mentions(&error.to_string(), &["compressed", command]);
    }

    let library = library_of([("café €".to_owned(), 100_000)]).unwrap();
    let line = format!("10.0.0.7 {}\n", REST.replace("0S", "00").replace("f1", "café €"));
    let wide = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let windows = Vec::from_iter(line.chars().map(|c| if c == '€' { 0x80 } else { c as u8 }));
    for bytes in [wide(&line), wide(&format!("\u{feff}{line}")), windows, line.into_bytes()] {
        assert_eq!(
            AccessLog::read("a log", &bytes[..], &library, None).unwrap().reading().requests,
            1
        );
    }
}

#[test]
fn what_is_in_doubt_is_warned_of() {
    let sandbox = Sandbox::with_library(&[100_000; 2]);
    let plan =
        |flags: &str| format!("plan --library lib --users 8 --active 2 --t 1 --log log {flags}");
    let warned = |text: &[u8], flags: &str| {
        sandbox.write("log", text);
        warnings(&sandbox, &plan(flags))
    };
    let plain = lines("10.0.0.N REST");
    assert_eq!(warned(plain.as_bytes(), ""), "");

    let hosts = lines("A.example:443 10.0.0.N REST") + &lines("b.example:80 10.0.0.N REST");
    assert_mentions(&warned(hosts.as_bytes(), ""), &["a.example, b.example", "--log-host"]);
    assert_mentions(&warned(hosts.as_bytes(), "--log-host a.example"), &["200 lines of 400"]);
    assert_eq!(sandbox.json(&plan("--log-host a.example"))["log"]["requests"], 200);
    assert_mentions(&sandbox.fails(1, &plan("--log-host c.example")), &["host"]);

    let small = plain.replace(" 100000", " 512");
    assert_mentions(&warned(small.as_bytes(), ""), &["200 downloads", "size far from"]);
    let proxied = lines("10.9.9.9 REST");
    assert_mentions(&warned(proxied.as_bytes(), ""), &["only 1 client for 8 edges", "proxy"]);
    for template in
        ["10.9.9.9 REST \"-\" \"curl\" \"10.0.0.N, 10.8.8.8\"", "10.9.9.9 REST 10.0.0.N"]
    {
        assert_mentions(&warned(lines(template).as_bytes(), ""), &["the forwarded one"]);
        assert_eq!(sandbox.json(&plan(""))["log"]["clients"], 100);
    }
    assert_mentions(&warned(lines("10.0.0.N 10.9.9.9 REST").as_bytes(), ""), &["the first one"]);
    let zipped = gzipped(plain.as_bytes());
    assert_mentions(&warned(&zipped[..zipped.len() - 40], ""), &["cut off"]);
}

//! Real clients of an edge, in a network namespace that has only loopback.

use std::process::Command;

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{Cdn, Daemon, Host, requires};

struct Scene {
    edge: Daemon,
    _origin: Daemon,
    host: Host,
    cdn: Cdn,
}

impl Scene {
    /// `prepare` makes the library, with the program that `probe` tries.
    fn new(
        probe: &[&str],
        prepare: impl Fn(&Sandbox),
        placement: &str,
        flags: &str,
    ) -> Option<Self> {
        requires(probe[0], probe)?;
        let host = Host::alone()?;
        let sandbox = Sandbox::new();
        prepare(&sandbox);
        let cdn = Cdn::new(sandbox, 2, &format!("--active 2 --t 1 {placement}"))?;
        let origin = cdn.origin_on(&host, "--deadline 0");
        let edge = cdn.start_edge(&host, 1, &origin.address, flags).ready();
        Some(Self { edge, _origin: origin, host, cdn })
    }

    /// Runs a shell line with none of this machine's settings. `$URL` is the edge's.
    fn run(&self, line: &str) -> String {
        let mut command = self.host.command("timeout");
        command.args(["120", "sh", "-ec", line]).env_clear().env("URL", self.edge.url(""));
        command
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", self.cdn.sandbox.path(""));
        run_in(&self.cdn.sandbox, command)
    }
}

fn run_in(sandbox: &Sandbox, mut command: Command) -> String {
    let output = succeeded(command.current_dir(sandbox.path("")).output().unwrap());
    String::from_utf8(output.stdout).unwrap()
}

fn shell(sandbox: &Sandbox, line: &str) {
    let mut command = Command::new("sh");
    command.args(["-ec", line]);
    run_in(sandbox, command);
}

fn write_site(sandbox: &Sandbox) {
    let page = r#"<!doctype html><link rel="stylesheet" href="/style/main.css"><p id="out">waiting</p>
        <img id="logo" src="../logo.svg"><script type="module" src="/app.mjs"></script>"#;
    // The last import is from another origin, since the host's name differs.
    let module = r#"import { word } from "./word.js";
        const far = await import(`http://localhost:${location.port}/far.js`);
        const [out, logo] = ["out", "logo"].map(id => document.getElementById(id));
        await logo.decode();
        out.textContent = [word, far.word, getComputedStyle(out).color, logo.naturalWidth].join(" ");"#;
    for (name, text) in [
        ("docs/index.html", page),
        ("app.mjs", module),
        ("word.js", "export const word = 'near';"),
        ("far.js", "export const word = 'far';"),
        ("style/main.css", "#out { color: rgb(1, 2, 3) }"),
        ("logo.svg", r#"<svg xmlns="http://www.w3.org/2000/svg" width="37" height="9"/>"#),
    ] {
        sandbox.write(format!("lib/{name}"), text.as_bytes());
    }
}

#[test]
fn chromium_renders_a_site() {
    let probe = ["chromium", "--version"];
    let Some(scene) = Scene::new(&probe, write_site, "--one-per-slot", "--at-root --cors") else {
        return;
    };
    // A network namespace takes root, and as root Chromium starts only without its sandbox.
    let page = scene.run(
        "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync \
         --disable-background-networking --disable-component-update --user-data-dir=profile \
         --virtual-time-budget=60000 --dump-dom $URL/docs 2>chromium.log",
    );
    assert_mentions(&page, &["near far rgb(1, 2, 3) 37"]);
}

#[test]
fn wget_mirrors_a_site_and_then_fetches_nothing_again() {
    let Some(scene) = Scene::new(&["wget", "--version"], write_site, "", "--at-root") else {
        return;
    };
    scene.run("wget --no-config -r -nH -P copy $URL/docs/ 2>&1");
    for name in ["docs/index.html", "style/main.css", "logo.svg", "app.mjs"] {
        let [copy, original] =
            ["copy", "lib"].map(|it| scene.cdn.sandbox.read(format!("{it}/{name}")));
        assert!(copy == original, "{name}");
    }
    scene.run("cd copy; wget --no-config -N -x -nH $(find * -type f | sed \"s|^|$URL/|\") 2>&1");
    let responses =
        |status| scene.edge.metric(&format!("client_responses_total{{status=\"{status}\"}}"));
    assert_eq!([200, 304].map(responses), [4, 4]);
}

#[test]
fn ffmpeg_reads_a_stream_of_sixty_segments_for_one_key() {
    let encode = |sandbox: &Sandbox| {
        sandbox.write("lib/other/file", &[1; 1000]);
        shell(
            sandbox,
            "mkdir lib/title; ffmpeg -v error -f lavfi -i testsrc=duration=60:size=96x64:rate=5 \
             -c:v mpeg2video -g 5 -f hls -hls_time 1 -hls_list_size 0 lib/title/play.m3u8",
        );
    };
    let Some(scene) = Scene::new(&["ffmpeg", "-version"], encode, "--bundle title", "") else {
        return;
    };
    let checksum = |input: &str| scene.run(&format!("ffmpeg -v error -xerror -i {input} -f md5 -"));
    let expected = checksum("lib/title/play.m3u8");
    assert_mentions(&expected, &["MD5="]);
    assert_eq!(checksum("$URL/files/title/play.m3u8"), expected);
    assert!(scene.edge.metric("client_requests_total") > 60);
    assert_eq!(scene.edge.metric("requests_total"), 1);
}

#[test]
fn pip_installs_from_an_index() {
    let build = |sandbox: &Sandbox| {
        for (name, text) in [
            ("wheel/greeting.py", "WORD = 'hello'\n"),
            (
                "wheel/greeting-1.0.dist-info/METADATA",
                "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n",
            ),
            (
                "wheel/greeting-1.0.dist-info/WHEEL",
                "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            ),
            ("wheel/greeting-1.0.dist-info/RECORD", ""),
            (
                "lib/simple/greeting/index.html",
                r#"<!DOCTYPE html><a href="../../greeting-1.0-py3-none-any.whl">1.0</a>"#,
            ),
        ] {
            sandbox.write(name, text.as_bytes());
        }
        shell(sandbox, "cd wheel; python3 -m zipfile -c ../lib/greeting-1.0-py3-none-any.whl *");
    };
    let Some(scene) = Scene::new(&["python3", "-m", "pip", "--version"], build, "", "") else {
        return;
    };
    scene.run(
        "PIP_CONFIG_FILE=/dev/null python3 -m pip --isolated --disable-pip-version-check install \
         --no-cache-dir --target installed --index-url $URL/files/simple/ greeting",
    );
    assert_eq!(scene.cdn.sandbox.read("installed/greeting.py"), b"WORD = 'hello'\n");
}

#[test]
fn apt_reads_a_flat_repository() {
    let build = |sandbox: &Sandbox| {
        let control = "Package: greeting\nVersion: 1.0\nArchitecture: all\nMaintainer: none\nDescription: a word\n";
        sandbox.write("package/DEBIAN/control", control.as_bytes());
        shell(
            sandbox,
            r#"mkdir -p lib/apt; chmod -R 755 package; dpkg-deb -b package lib/apt/greeting.deb; cd lib/apt
               sum() { sha256sum $1 | cut -d' ' -f1; }
               { cat ../../package/DEBIAN/control; echo "Filename: ./greeting.deb"
                 echo "Size: $(wc -c <greeting.deb)"; echo "SHA256: $(sum greeting.deb)"; } >Packages
               printf 'Date: %s\nSHA256:\n %s %s Packages\n' "$(date -Ru)" $(sum Packages) $(wc -c <Packages) >Release"#,
        );
    };
    let Some(scene) = Scene::new(&["apt-get", "--version"], build, "", "") else { return };
    // All that apt reads and writes is within the sandbox.
    scene.run(
        r#"mkdir -p root/etc/apt/apt.conf.d root/etc/apt/preferences.d root/var/lib/apt/lists/partial \
                    root/var/cache/apt/archives/partial root/var/lib/dpkg
           touch root/var/lib/dpkg/status
           echo "deb [trusted=yes] $URL/files/apt ./" >root/etc/apt/sources.list
           echo "Dir \"$PWD/root/\"; APT::Sandbox::User \"root\"; APT::Update::Error-Mode \"any\";" >apt.conf
           export APT_CONFIG=$PWD/apt.conf
           apt-get update; apt-get update; apt-get download greeting"#,
    );
    let sandbox = &scene.cdn.sandbox;
    assert!(sandbox.read("greeting_1.0_all.deb") == sandbox.read("lib/apt/greeting.deb"));
}

//! Credentials that people edit, copy and misplace.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{Cdn, Daemon, Host, requires};

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[500; 3]), 2, "--active 2 --t 1")
}

fn text(sandbox: &Sandbox, name: &str) -> String {
    String::from_utf8(sandbox.read(name)).unwrap()
}

#[test]
fn they_are_read_in_the_ways_that_editors_save_them() {
    let Some(cdn) = with_small_files() else { return };
    let names = ["credentials/origin.json", "credentials/edge-1.json"];
    let texts =
        names.map(|name| format!("\u{feff}{}", text(&cdn.sandbox, name).replace('\n', "\r\n")));
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        for (name, text) in names.iter().zip(&texts) {
            cdn.sandbox.write(name, &encode(text));
        }
        let origin = cdn.origin("--deadline 0");
        cdn.expect(cdn.edge(1, &origin.address, "").download("f1"), "f1");
    }
    assert_eq!(cdn.sandbox.json("enroll --out credentials --edges 3")["enrolled"][0], 3);
}

#[test]
fn a_mistake_in_them_gets_its_line_and_shows_no_secret() {
    let Some(cdn) = with_small_files() else { return };
    let name = "credentials/edge-1.json";
    let token = cdn.token(1);
    let sound = text(&cdn.sandbox, name);
    let origin = cdn.origin("");
    let edge = format!("edge --origin {} --state s --port 0 --credentials", origin.address);
    for (mistaken, line) in [
        (sound.replace("\"token\":", "\"token\""), "line 5"),
        (sound.replace(&token, &format!("{token}0")), "line 5"),
        (sound.replace("\"user\": 1", &format!("\"user\": \"{token}\"")), "line 4"),
    ] {
        cdn.sandbox.write(name, mistaken.as_bytes());
        let message = cdn.sandbox.fails(1, &format!("{edge} {name}"));
        assert_mentions(&message, &[name, line]);
        assert!(!message.contains(&token[..8]), "{message}");
    }

    let folder = cdn.sandbox.fails(1, &format!("{edge} credentials"));
    assert_mentions(&folder, &["such as credentials/edge-1.json"]);
    let mut piped = cdn.sandbox.command(&format!("{edge} -"));
    let piped = piped.stdin(File::open(cdn.sandbox.path("credentials/origin.json")).unwrap());
    let message = String::from_utf8(piped.output().unwrap().stderr).unwrap();
    assert_mentions(&message, &["is not an edge's credentials; `veilcast enroll` makes them"]);
}

#[test]
fn enrolling_replaces_nothing_but_its_own_files() {
    let sandbox = Sandbox::with_library(&[500; 3]);
    sandbox.ok("place lib --out site --users 2 --active 2 --t 1");
    sandbox.ok("enroll --out c --edges 1");
    for (link, target, flags) in [
        ("c/edge-2.json", "c/origin.json", "--renew 2"),
        ("c/edge-2.json", "c/edge-1.json", "--renew 2"),
        ("c/edge-2.json", "site/user-1/ledger", "--renew 2"),
        ("c/edge-2.json", "lib/f0", "--edges 2"),
        ("d/origin.crt", "site/catalog.json", "--edges 1"),
        ("d/origin.crt", "lib/f0", "--edges 1"),
    ] {
        fs::create_dir_all(sandbox.path(&link[..1])).unwrap();
        symlink(sandbox.path(target), sandbox.path(link)).unwrap();
        let before = [target, "c/origin.json"].map(|name| sandbox.read(name));
        let message = sandbox.fails(1, &format!("enroll --out {} {flags}", &link[..1]));
        assert_mentions(&message, &["cannot write", link]);
        assert!([target, "c/origin.json"].map(|name| sandbox.read(name)) == before, "{target}");
        fs::remove_file(sandbox.path(link)).unwrap();
    }

    // A damaged file is replaced on request, and what a run that was cut short left is too.
    sandbox.write("c/edge-1.json", b"{");
    sandbox.ok("enroll --out c --renew 1");
    fs::remove_file(sandbox.path("c/origin.json")).unwrap();
    sandbox.ok("enroll --out c --edges 1");
}

#[test]
fn secrets_within_a_library_are_never_served() {
    let Some(cdn) = with_small_files() else { return };
    let sandbox = &cdn.sandbox;
    let origin = cdn.origin("");
    let own = "--credentials credentials/edge-1.json --state lib/state";
    let line = format!("edge --origin {} {own}", origin.address);
    Daemon::start(sandbox, &Host::local(), &line).ready().stop();
    sandbox.ok("enroll --out lib/secrets --edges 2");
    sandbox.ok("place lib --out second --users 2 --active 2 --t 1 --only none");
    let catalog = veilcast::Site::open(sandbox.path("lib"), sandbox.path("second")).unwrap();
    let names = catalog.catalog().files().iter().map(|file| file.name().to_string());
    assert_eq!(names.collect::<Vec<_>>(), ["f0", "f1", "f2", "secrets/origin.crt"]);

    // Credentials that have taken the place of one of a site's files.
    fs::rename(sandbox.path("lib/secrets/origin.json"), sandbox.path("lib/f0")).unwrap();
    let message = sandbox.fails(1, "serve lib --site site --credentials lib/f0 --port 0");
    assert_mentions(&message, &["every edge would serve it"]);

    let inside = "lib/state/cache/edge-1.json";
    fs::copy(sandbox.path("credentials/edge-1.json"), sandbox.path(inside)).unwrap();
    let message = sandbox.fails(1, &line.replace("credentials/edge-1.json", inside));
    assert_mentions(&message, &["which the edge deletes"]);
}

#[test]
fn secrets_that_others_can_read_get_a_warning() {
    let Some(cdn) = with_small_files() else { return };
    let loosen =
        |name: &str| fs::set_permissions(cdn.sandbox.path(name), Permissions::from_mode(0o755));
    let enroll = || {
        let output = cdn.sandbox.command("enroll --out credentials --edges 3").output();
        String::from_utf8(succeeded(output.unwrap()).stderr).unwrap()
    };
    assert_eq!(enroll(), "");
    loosen("credentials/edge-2.json").unwrap();
    assert_mentions(&enroll(), &["warning", "chmod 600 credentials/edge-2.json"]);

    let origin = cdn.origin("");
    let log = || cdn.edge(1, &origin.address, "").log();
    assert!(!log().contains("chmod"));
    loosen("edge-1/cache").unwrap();
    assert_mentions(&log(), &["WARN", "chmod -R go= edge-1/cache"]);
}

#[test]
fn a_file_system_without_locks_gets_its_remedy() {
    let Some(()) = requires("strace", &["strace", "-o", "/dev/null", "true"]) else { return };
    let Some(cdn) = with_small_files() else { return };
    let sandbox = &cdn.sandbox;
    let origin = cdn.origin("");
    let own = "--state s --port 0 --credentials credentials/edge-1.json";
    let host = Host::under("strace -f -o /dev/null -e inject=flock:error=ENOLCK");
    for line in ["enroll --out c --edges 2", &format!("edge --origin {} {own}", origin.address)] {
        let output = host.veilcast().current_dir(sandbox.path(".")).args(line.split(' ')).output();
        assert_mentions(&String::from_utf8(output.unwrap().stderr).unwrap(), &["a local disk"]);
    }
}

#[test]
fn no_error_advises_the_command_that_has_just_failed() {
    let sandbox = Sandbox::with_library(&[100; 2]);
    sandbox.ok("enroll --out c --edges 1");
    std::fs::copy(sandbox.path("c/edge-1.json"), sandbox.path("c/origin.json")).unwrap();
    let advises = |line: &str, command: &str| {
        sandbox.fails(1, line).contains(&format!("`veilcast {command}`"))
    };
    assert!(!advises("enroll --out c --edges 2", "enroll"));
    assert!(!advises("publisher --out c/origin.json", "publisher"));
    // The control: other commands do give that advice.
    assert!(advises("serve lib --site site --credentials c/origin.json", "enroll"));
    assert!(advises("sign site --key c/origin.json", "publisher"));
}

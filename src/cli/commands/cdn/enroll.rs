//! `veilcast enroll`.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use veilcast::net::{EdgeCredentials, Error, OriginCredentials};
use veilcast::running::Guard;
use veilcast::storage::OutputFile;

use crate::cli::process::secrets;
use crate::cli::report::{Facts, Format, numbers};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct EnrollArgs {
    /// The folder for origin.json, origin.crt and each edge-J.json; what is enrolled there is kept
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// Enroll users 1 to COUNT as edges
    #[arg(long, value_name = "COUNT", required_unless_present = "renew", value_parser = user())]
    edges: Option<u32>,
    /// Give these users new tokens; the old ones stop working when the origin gets SIGHUP
    #[arg(long, value_name = "J", value_delimiter = ',', value_parser = user())]
    renew: Vec<u32>,
    /// Host names or IP addresses for a new certificate, beside those of loopback; edges need none,
    /// but curl and Prometheus check them
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    host: Vec<String>,
    #[command(flatten)]
    format: Format,
}

fn user() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..=1_000_000)
}

pub fn run(args: &EnrollArgs) -> Outcome {
    let origin_path = args.out.join("origin.json");
    let certificate_path = args.out.join("origin.crt");
    let edge_path = |user: u32| args.out.join(format!("edge-{user}.json"));
    let _lock = lock(&args.out)?;

    let is_new = !origin_path.exists();
    let hosts = Vec::from_iter(args.host.iter().map(|it| &**it));
    let mut origin = if is_new {
        OriginCredentials::generate_for(&hosts).map_err(|error| match error {
            Error::Invalid { .. } => Failure::usage(format!("--host: {error}")),
            error => error.into(),
        })?
    } else {
        OriginCredentials::open(&origin_path)?
    };
    if let Some(host) = hosts.iter().find(|host| !origin.has_host(host)) {
        return Err(Failure::new(format!(
            "the certificate in {} is not for {host}, and the edges accept no other; enroll into a \
             new folder, and give each edge its new file",
            origin_path.display()
        )));
    }
    let new = (1..=args.edges.unwrap_or(0)).filter(|&user| !origin.is_enrolled(user));
    let mut users: Vec<u32> = new.chain(args.renew.iter().copied()).collect();
    users.sort_unstable();
    users.dedup();

    Guard::new().check(&origin_path)?;
    let guard = Guard::new().input(&origin_path);
    for &user in &users {
        guard.check(edge_path(user))?;
        check_replaceable(&edge_path(user), user, args.renew.contains(&user))?;
    }
    if is_new {
        guard.check(&certificate_path)?;
        write_certificate(&certificate_path, &origin.certificate_pem())?;
    }
    // The origin's file goes last, so that running again finishes a run that was cut short.
    for &user in &users {
        origin.enroll(user)?.save(edge_path(user))?;
    }
    origin.save(&origin_path)?;
    for user in (1..).take_while(|&user| origin.is_enrolled(user)) {
        secrets::check_file(&edge_path(user), "credentials");
    }

    let mut facts = Facts::default();
    facts.add("enrolled", numbers(&users));
    facts.add("origin", format!("{}, for `veilcast serve`", origin_path.display()));
    let pattern = args.out.join("edge-J.json");
    facts.add("edges", format!("{}; give each edge its own alone", pattern.display()));
    if !is_new && !users.is_empty() {
        facts.add("next", "send a running origin SIGHUP, so that it reads its file again");
    }
    args.format.report(&json!({ "enrolled": users }), &facts)
}

/// Two runs at once would each lose the other's edges.
fn lock(folder: &Path) -> Outcome<File> {
    let failed = || Failure::cannot::<String>(format!("use the folder {}", folder.display()));
    let made = DirBuilder::new().mode(0o700).recursive(true).create(folder);
    let file =
        made.and_then(|()| File::open(folder)).map_err(|cause| failed()(cause.to_string()))?;
    let advice = "use a folder on a local disk, or mount the file system with locking";
    file.lock().map_err(|cause| failed()(format!("{cause}; {advice}")))?;
    Ok(file)
}

/// A file that cannot be told to be the user's is replaced only when `--renew` asks for that.
fn check_replaceable(path: &Path, user: u32, renewing: bool) -> Outcome {
    let reason = match EdgeCredentials::open(path) {
        Ok(old) if old.user() != user => format!("it holds edge {}'s credentials", old.user()),
        Err(_) if path.exists() && !renewing => format!("it is not edge {user}'s private file"),
        _ => return Ok(()),
    };
    Err(in_the_way(path, &reason))
}

fn write_certificate(path: &Path, pem: &str) -> Outcome {
    let is_foreign = |old: Vec<u8>| !old.is_empty() && !old.starts_with(b"-----BEGIN CERTIFICATE");
    if path.is_file() && fs::read(path).is_ok_and(is_foreign) {
        return Err(in_the_way(path, "it is not a certificate"));
    }
    let mut file = OutputFile::create(path)?;
    file.write_all(pem.as_bytes()).map_err(Failure::cannot("write the certificate"))?;
    Ok(file.commit()?)
}

fn in_the_way(path: &Path, reason: &str) -> Failure {
    Failure::new(format!("cannot write {}: {reason}; move it away first", path.display()))
}

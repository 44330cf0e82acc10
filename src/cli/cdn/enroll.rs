//! `veilcast enroll`.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use serde_json::json;
use veilcast::net::OriginCredentials;

use crate::cli::failure::{Failure, Outcome};
use crate::cli::report::{Facts, Format, numbers};

#[derive(clap::Args)]
pub struct EnrollArgs {
    /// The folder for origin.json, origin.crt and each edge-J.json; what is enrolled there is kept
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// Enroll users 1 to COUNT as edges
    #[arg(long, value_name = "COUNT", required_unless_present = "renew", value_parser = user())]
    edges: Option<u32>,
    /// Give these users new tokens; the old ones stop working when the origin is restarted
    #[arg(long, value_name = "J", value_delimiter = ',', value_parser = user())]
    renew: Vec<u32>,
    #[command(flatten)]
    format: Format,
}

fn user() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..=1_000_000)
}

pub fn run(args: &EnrollArgs) -> Outcome {
    let (origin_path, certificate_path) =
        (args.out.join("origin.json"), args.out.join("origin.crt"));
    // Two runs at once would each lose the other's edges.
    let _lock = (DirBuilder::new().mode(0o700).recursive(true).create(&args.out))
        .and_then(|()| File::open(&args.out))
        .and_then(|folder| folder.lock().map(|()| folder))
        .map_err(Failure::cannot(format!("use the folder {}", args.out.display())))?;

    let mut origin = if origin_path.exists() {
        OriginCredentials::open(&origin_path)?
    } else {
        let origin = OriginCredentials::generate()?;
        fs::write(&certificate_path, origin.certificate_pem())
            .map_err(Failure::cannot("write the certificate"))?;
        origin
    };
    let new = (1..=args.edges.unwrap_or(0)).filter(|&user| !origin.is_enrolled(user));
    let mut users: Vec<u32> = new.chain(args.renew.iter().copied()).collect();
    users.sort_unstable();
    users.dedup();
    // The origin's file goes last, so that running again finishes a run that was cut short.
    for &user in &users {
        origin.enroll(user)?.save(args.out.join(format!("edge-{user}.json")))?;
    }
    origin.save(&origin_path)?;

    let mut facts = Facts::default();
    facts.add("enrolled", numbers(&users));
    facts.add("origin", format!("{}, for `veilcast serve`", origin_path.display()));
    let pattern = args.out.join("edge-J.json");
    facts.add("edges", format!("{}; give each edge its own alone", pattern.display()));
    args.format.report(&json!({ "enrolled": users }), &facts)
}

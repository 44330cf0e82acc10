//! `veilcast publisher` and `veilcast sign`.

use std::path::{Path, PathBuf};

use serde_json::json;
use veilcast::Catalog;
use veilcast::net::PublisherKey;
use veilcast::running::Guard;
use veilcast::storage::Source;

use super::credentials;
use crate::cli::Outcome;
use crate::cli::report::Format;

#[derive(clap::Args)]
pub struct PublisherArgs {
    /// The file for the secret key; one that is there is kept
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct SignArgs {
    /// The folder that `place` made
    site: PathBuf,
    /// The file that `publisher` made
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn open_key(argument: &Path) -> Outcome<PublisherKey> {
    Ok(PublisherKey::open(credentials::file(argument, "publisher.json")?)?)
}

pub fn publisher(args: &PublisherArgs) -> Outcome {
    if !args.out.exists() {
        Guard::new().check(&args.out)?;
        PublisherKey::generate()?.save(&args.out)?;
    }
    let publisher = open_key(&args.out)?.publisher().to_string();
    args.format.report(&json!({ "publisher": publisher }), &publisher)
}

pub fn sign(args: &SignArgs) -> Outcome {
    let key = open_key(&args.key)?;
    let catalog = Catalog::read(Source::open(args.site.join("catalog.json"))?)?;
    key.sign(&catalog, &args.site)?;
    let edition = catalog.edition();
    let publisher = key.publisher().to_string();
    let json = json!({ "placement": catalog.id(), "edition": edition, "publisher": publisher });
    args.format.report(&json, &format_args!("signed edition {edition} as {publisher}"))
}

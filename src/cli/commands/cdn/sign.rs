//! `veilcast publisher` and `veilcast sign`.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use veilcast::net::{Error, PublisherKey};
use veilcast::reports::PlacementId;

use super::credentials;
use crate::cli::report::Format;
use crate::cli::{Failure, Outcome};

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

#[derive(Serialize)]
struct PublicKey {
    publisher: String,
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.publisher)
    }
}

pub fn publisher(args: &PublisherArgs) -> Outcome {
    let key = match PublisherKey::open_or_generate(credentials::file(&args.out, "publisher.json")?)
    {
        // The usual advice is to run this very command.
        Err(error @ Error::NotPublisherKey { .. }) => {
            return Err(Failure::new(format!("{error}; give --out another name")));
        }
        key => key?,
    };
    args.format.print(&PublicKey { publisher: key.publisher().to_string() })
}

#[derive(Serialize)]
struct Signed {
    placement: PlacementId,
    edition: u32,
    publisher: String,
}

impl fmt::Display for Signed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "signed edition {} as {}", self.edition, self.publisher)
    }
}

pub fn sign(args: &SignArgs) -> Outcome {
    let key = open_key(&args.key)?;
    let catalog = key.sign_folder(&args.site)?;
    args.format.print(&Signed {
        placement: catalog.id(),
        edition: catalog.edition(),
        publisher: key.publisher().to_string(),
    })
}

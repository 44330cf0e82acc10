//! Files of credentials, which only their owner may read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::error::{Error, Result};
use crate::format::json::Json;
use crate::limits::Limit;
use crate::storage::{OutputFile, Source};

const VERSION: u32 = 1;
const FILE_BYTES: Limit = Limit { most: 128 << 20, what: "bytes of credentials" };

/// Whose credentials a file should hold.
pub struct Kind {
    pub noun: &'static str,
    /// A field that only this kind has.
    pub telltale: &'static str,
    pub mismatch: fn(PathBuf) -> Error,
}

/// What any JSON object has of a file of credentials, whatever its version.
#[derive(Deserialize)]
struct Outline {
    version: Option<u32>,
    credentials: Option<BTreeMap<String, IgnoredAny>>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    credentials: T,
}

pub fn read<T: DeserializeOwned>(path: &Path, kind: &Kind) -> Result<T> {
    parse(path, read_private(path)?, kind)
}

/// `path` is only for errors.
pub fn parse<T: DeserializeOwned>(path: &Path, text: Zeroizing<Vec<u8>>, kind: &Kind) -> Result<T> {
    let source = Source::memory(&path.to_string_lossy(), text);
    let json = Json::read_secret(&source, kind.noun, &FILE_BYTES)?;
    match json.parse()? {
        Outline { version: Some(found), credentials: Some(_) } if found != VERSION => {
            Err(Error::NewerCredentials { path: path.to_owned(), found, supported: VERSION })
        }
        Outline { credentials: Some(fields), .. } if fields.contains_key(kind.telltale) => {
            Ok(json.parse::<Versioned<T>>()?.credentials)
        }
        _ => Err((kind.mismatch)(path.to_owned())),
    }
}

/// The file may be a pipe, as from a store of secrets.
fn read_private(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let failed = || Error::cannot(format!("read {}", path.display()));
    let file = File::open(path).map_err(failed())?;
    let metadata = file.metadata().map_err(failed())?;
    // Space for it all, since growing would leave unwiped copies behind.
    let capacity = metadata.len().clamp(64 << 10, FILE_BYTES.most) + 1;
    let mut text = Zeroizing::new(Vec::with_capacity(capacity as usize));
    file.take(FILE_BYTES.most + 1).read_to_end(&mut text).map_err(failed())?;
    let mode = metadata.mode() & 0o777;
    if mode & 0o077 != 0 {
        return Err(Error::ExposedCredentials { path: path.to_owned(), mode });
    }
    Ok(text)
}

pub fn write(path: &Path, credentials: &impl Serialize) -> Result<()> {
    let mut file = OutputFile::create_private(path)?;
    let failed = || Error::cannot("write the credentials");
    let text = serde_json::to_string_pretty(&Versioned { version: VERSION, credentials });
    let text = Zeroizing::new(text.map_err(io::Error::from).map_err(failed())?);
    writeln!(file, "{}", *text).map_err(failed())?;
    Ok(file.commit()?)
}

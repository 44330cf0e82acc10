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
    let source = Source::memory(&path.to_string_lossy(), read_private(path)?);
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
    let read = File::open(path).and_then(|file| {
        let metadata = file.metadata()?;
        // Room for it all, since growing would leave unwiped copies behind.
        let room = metadata.len().clamp(64 << 10, FILE_BYTES.most) + 1;
        let mut text = Zeroizing::new(Vec::with_capacity(room as usize));
        file.take(FILE_BYTES.most + 1).read_to_end(&mut text)?;
        Ok((text, metadata.mode() & 0o777))
    });
    match read.map_err(Error::cannot(format_args!("read {}", path.display())))? {
        (text, mode) if mode & 0o077 == 0 => Ok(text),
        (_, mode) => Err(Error::ExposedCredentials { path: path.to_owned(), mode }),
    }
}

pub fn write(path: &Path, credentials: &impl Serialize) -> Result<()> {
    let mut file = OutputFile::create_private(path)?;
    serde_json::to_string_pretty(&Versioned { version: VERSION, credentials })
        .map_err(io::Error::from)
        .and_then(|text| writeln!(file, "{}", *Zeroizing::new(text)))
        .map_err(Error::cannot("write the credentials"))?;
    Ok(file.commit()?)
}

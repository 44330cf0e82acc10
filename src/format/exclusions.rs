//! The text of `exclude.json`, in which a site remembers what its library leaves out.

use serde::Deserialize;
use serde_json::json;

use super::json::Json;
use crate::catalog::globs::Globs;
use crate::storage::Source;
use crate::{Result, limits};

const FORMAT: &str = "veilcast-exclude";
const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Document {
    patterns: Vec<String>,
}

pub(crate) fn write(globs: &Globs) -> Result<String> {
    let document = json!({ "format": FORMAT, "version": VERSION, "patterns": globs.patterns() });
    let text = format!("{document:#}\n");
    limits::EXCLUSION_BYTES.check(text.len() as u64, "exclude with fewer patterns")?;
    Ok(text)
}

pub(crate) fn read(source: &Source) -> Result<Globs> {
    let json = Json::read(source, "a list of patterns to exclude", &limits::EXCLUSION_BYTES)?;
    json.expect_format(FORMAT, VERSION)?;
    Globs::new(json.parse::<Document>()?.patterns).map_err(|error| source.damaged(error))
}

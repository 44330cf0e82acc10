//! Finds the credentials that `serve` and `edge` are given.

use std::path::Path;

use crate::cli::{Failure, Outcome};

/// The file that `--credentials` names. `usual_name` is what `enroll` calls it.
pub fn file<'a>(argument: &'a Path, usual_name: &str) -> Outcome<&'a Path> {
    if argument == Path::new("-") {
        return Ok(Path::new("/dev/stdin"));
    }
    if argument.is_dir() {
        let folder = argument.display();
        let file = argument.join(usual_name);
        let advice = format!("name a file, such as {}", file.display());
        return Err(Failure::new(format!("cannot read {folder}: it is a folder; {advice}")));
    }
    Ok(argument)
}

//! Finds the credentials that `serve` and `edge` are given, and keeps them from harm.

use std::path::Path;

use veilcast::Site;
use veilcast::running::Guard;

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

/// `place` leaves credentials out of a library, but a site can be older than that rule.
pub fn check_not_served(file: &Path, site: &Site) -> Outcome {
    Guard::new().site(site).check(file).map_err(|_| {
        Failure::new(format!(
            "{} is one of the library's files, so every edge would serve it; enroll anew outside \
             the library, and place again",
            file.display()
        ))
    })
}

pub fn check_not_in_cache(file: &Path, state: &Path) -> Outcome {
    let cache = state.join("cache");
    match (file.canonicalize(), cache.canonicalize()) {
        (Ok(real_file), Ok(real_cache)) if real_file.starts_with(&real_cache) => {
            Err(Failure::new(format!(
                "{} lies in {}, which the edge deletes when it replaces its cache; move the file out",
                file.display(),
                cache.display()
            )))
        }
        _ => Ok(()),
    }
}

//! Refuses an update that is evidently not what was meant, since no update can be taken back.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::changes::{Tally, place_in};
use super::old_bytes::{Found, OldFiles};
use crate::catalog::CatalogFile;
use crate::format::stamps::Stamp;
use crate::storage::links;
use crate::text::label;
use crate::{Advice, Catalog, Error, Result, Site, folders, limits};

/// Checks the removals from the library at `root`, which now has `files`. `old` is the folder of old
/// versions.
pub(super) fn check_removals(
    site: &Site,
    root: &Path,
    files: &[CatalogFile],
    tally: Tally,
    old: Option<&Path>,
) -> Result<()> {
    let served = site.catalog().files();
    let missing: Vec<&CatalogFile> =
        served.iter().filter(|file| place_in(files, &file.name).is_none()).collect();
    let refusal = |doubt: String| {
        let reason =
            format!("{} of the site's {} files would be removed", tally.removed, served.len());
        let reason = format!("{reason}, but {doubt}");
        Error::invalid(reason).advising(Advice::AllowRemovals)
    };
    let has_more = |folder: &Path| {
        !old.is_some_and(|old| links::is_same(old, folder))
            && folders::count_in(folder, served) > served.len() - missing.len()
    };
    if let Some(better) = folders::nearby(root, has_more).first() {
        let better = label(better);
        let root = label(root);
        return Err(refusal(format!(
            "{better} has more of them than {root} (did you mean {better}?)"
        )));
    }
    match missing.iter().find_map(|file| unmounted(site, root, file)) {
        Some(doubt) => Err(refusal(doubt)),
        None => Ok(()),
    }
}

/// Why a missing file seems to be on a disk that is not mounted, if it does.
fn unmounted(site: &Site, root: &Path, file: &CatalogFile) -> Option<String> {
    let path = root.join(Path::new(&file.name));
    let mut steps = path.ancestors().take_while(|&step| step != root);
    let (last, entry) = steps.find_map(|step| Some((step, step.symlink_metadata().ok()?)))?;
    let is_empty = fs::read_dir(last).is_ok_and(|mut entries| entries.next().is_none());
    // Taking the files out of a folder would have changed its time.
    let is_untouched = site.is_later_than(&Stamp::of(&entry));
    let what = match (entry.is_symlink(), is_empty) {
        (true, _) if !last.exists() => "a link that leads nowhere",
        (true, true) => "a link to an empty folder",
        (false, true) if is_untouched => "empty, though nothing has been taken out of it",
        _ => return None,
    };
    Some(format!("{} is {what} (is its disk mounted?)", label(last)))
}

/// Checks the old files, which were given so that keys would be kept, and which lack some versions.
pub(super) fn check_old_files(before: &Catalog, old: &OldFiles, found: &Found) -> Result<()> {
    let lost = found.lost.iter().filter_map(|name| place_in(before.files(), name));
    let lost: Vec<&CatalogFile> = lost.map(|index| &before.files()[index]).collect();
    let Some(first) = lost.first() else { return Ok(()) };
    let given = old.folder().map_or("the old files".to_owned(), label);
    let refusal = |file: &CatalogFile, rest: String| {
        Error::invalid(format!(
            "all users' keys would be void, because the old version of \"{}\" is not in {given}{rest}",
            file.name
        ))
    };
    if let Some((file, path)) = misplaced(old, &lost) {
        let name = Path::new(&file.name);
        let root = path.ancestors().nth(name.components().count());
        let remedy = match root {
            Some(root) if path.ends_with(name) && old.folder().is_some() => {
                format!("did you mean {}?", label(root))
            }
            _ => "it must have the name that it had in the library".to_owned(),
        };
        return Err(refusal(file, format!(". It is {}; {remedy}", label(&path))));
    }
    if old.folder().is_some() && !found.has_used_old_files {
        let rest = ", and neither is any other that is needed (is it the right folder?)";
        return Err(refusal(first, rest.to_owned()).advising(Advice::WithoutOldFiles));
    }
    Ok(())
}

/// One of the `lost` versions that the old files have, or nearly have, under another name.
fn misplaced<'a>(old: &OldFiles, lost: &[&'a CatalogFile]) -> Option<(&'a CatalogFile, PathBuf)> {
    let by_likeness: HashMap<_, _> =
        lost.iter().map(|&file| ((Path::new(&file.name).file_name(), file.size), file)).collect();
    let Some(folder) = old.folder() else {
        let OldFiles::Listed(library) = old else { return None };
        return library.files().find_map(|(name, size)| {
            let path = Path::new(name);
            let file = *by_likeness.get(&(path.file_name(), size))?;
            path.ends_with(Path::new(&file.name)).then(|| (file, path.to_owned()))
        });
    };
    let within = WalkDir::new(folder).follow_links(true).into_iter().flatten();
    let within = within.take(2 * limits::FILES.most as usize).map(|entry| entry.into_path());
    let above = folders::above(folder)
        .into_iter()
        .flat_map(|root| lost.iter().map(move |file| root.join(Path::new(&file.name))));
    within.chain(above).find_map(|path| {
        let entry = path.metadata().ok().filter(fs::Metadata::is_file)?;
        let file = *by_likeness.get(&(path.file_name(), entry.len()))?;
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(fs::File::open(&path).ok()?).ok()?;
        (hasher.finalize() == file.blake3).then_some((file, path))
    })
}

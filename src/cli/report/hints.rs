//! The likely fixes for errors that the system reports about a path.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

/// `file` is a path as an error shows it, or a label.
pub fn for_path(file: &str, cause: &io::Error) -> Option<String> {
    let path = Path::new(file);
    Some(match cause.kind() {
        ErrorKind::NotFound if path.starts_with("-") => {
            "`-` stands for a single file, and a folder is needed here".to_owned()
        }
        ErrorKind::NotFound if path.starts_with("~") => {
            "the shell has not expanded `~`, so write $HOME in its place".to_owned()
        }
        ErrorKind::NotFound => {
            let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
            let folder = path.ancestors().skip(1).take_while(is_missing).last()?;
            format!("there is no folder {}", folder.display())
        }
        ErrorKind::IsADirectory => {
            format!("name a file, such as {}", path.join("NAME").display())
        }
        ErrorKind::PermissionDenied => {
            let owner = path.ancestors().find_map(|path| path.metadata().ok())?.uid();
            if owner == rustix::process::geteuid().as_raw() {
                return None;
            }
            format!("it belongs to the user with the number {owner}")
        }
        _ => return for_limit(cause),
    })
}

/// For a limit of the process, whatever the path.
pub fn for_limit(cause: &io::Error) -> Option<String> {
    let too_many_files = Errno::from_io_error(cause) == Some(Errno::MFILE);
    too_many_files.then(|| "raise the limit on open files, with `ulimit -n`".to_owned())
}

//! Files that appear whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{WriteAt, failed, parent, sync_folder, temporary};
use crate::Result;
use crate::text::label;

/// A file that takes its name only on [`commit`](Self::commit), once it is safely on disk.
///
/// Until then, whatever had the name is untouched. Dropping it, or the death of the process, leaves
/// nothing under the name. A device or a pipe, such as `/dev/null`, is written directly instead.
#[derive(Debug)]
pub struct OutputFile {
    file: File,
    path: PathBuf,
    place: Place,
}

#[derive(Debug)]
enum Place {
    /// It vanishes with the process.
    #[cfg(target_os = "linux")]
    Nameless,
    Temporary(PathBuf),
    Final,
}

impl OutputFile {
    /// Starts a file that will be `path`.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Self::with_mode(path.as_ref(), 0o666)
    }

    /// Starts a file that only its owner can read, as keys need.
    pub fn create_private(path: impl AsRef<Path>) -> Result<Self> {
        Self::with_mode(path.as_ref(), 0o600)
    }

    fn with_mode(path: &Path, mode: u32) -> Result<Self> {
        let output = Self::unswept(path, mode)?;
        temporary::sweep(parent(&output.path));
        Ok(output)
    }

    /// For folders that are swept by other means, and may be too large to list for each file.
    pub(crate) fn unswept(path: &Path, mode: u32) -> Result<Self> {
        let start = || {
            let (path, mode) = match fs::metadata(path) {
                // A link is written through, and a file that is replaced becomes no more public.
                Ok(old) if old.is_file() => (fs::canonicalize(path)?, mode & old.mode()),
                Ok(_) => {
                    let file = OpenOptions::new().write(true).open(path)?;
                    return Ok(Self { file, path: path.to_owned(), place: Place::Final });
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                // Renaming would refuse these too, but only after all the work.
                Err(error) if path.file_name().is_none() => return Err(error),
                Err(_) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                    return Err(io::ErrorKind::IsADirectory.into());
                }
                Err(_) => (path.to_owned(), mode),
            };
            #[cfg(target_os = "linux")]
            if let Some(file) = nameless::create(parent(&path), mode) {
                return Ok(Self { file, path, place: Place::Nameless });
            }
            let (file, temporary) = temporary::create_file(parent(&path), mode)?;
            Ok(Self { file, path, place: Place::Temporary(temporary) })
        };
        start().map_err(failed("create", path))
    }

    /// Writes a small file whole. It is to be read back, so a pipe or a device will not do.
    pub(crate) fn replace(path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return Err(failed("write", path)(io::Error::other("it is not a regular file")));
        }
        let output = Self::with_mode(path, mode)?;
        (&output.file).write_all(bytes).map_err(failed("write", path))?;
        output.commit()
    }

    /// Whether it takes positioned writes, as a device or a pipe may not.
    pub fn is_seekable(&self) -> bool {
        !matches!(self.place, Place::Final)
    }

    /// Flushes the file to disk and gives it its name.
    pub fn commit(mut self) -> Result<()> {
        if matches!(self.place, Place::Final) {
            return Ok(());
        }
        let path = self.path.clone();
        let is_new = fs::symlink_metadata(&path).is_err();
        self.publish().map_err(failed("write", &path))?;
        // A file that replaced another has to stay, since the old one is gone.
        sync_folder(parent(&path)).inspect_err(|_| _ = is_new.then(|| fs::remove_file(&path)))
    }

    fn publish(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        // A link cannot replace a file, so the way to an existing name is through a temporary one.
        #[cfg(target_os = "linux")]
        if matches!(self.place, Place::Nameless) && nameless::link(&self.file, &self.path).is_err()
        {
            let temporary = temporary::fresh_name(parent(&self.path))?;
            let _ = self.file.lock();
            nameless::link(&self.file, &temporary)?;
            self.place = Place::Temporary(temporary);
        }
        if let Place::Temporary(temporary) = &self.place {
            fs::rename(temporary, &self.path)?;
        }
        self.place = Place::Final;
        Ok(())
    }

    /// The engine knows a writer only by its role, so the error itself carries the path.
    fn name(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{}: {error}", label(&self.path)))
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        if let Place::Temporary(temporary) = &self.place {
            let _ = fs::remove_file(temporary);
        }
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| self.name(error))
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.file.write_vectored(slices).map_err(|error| self.name(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl WriteAt for OutputFile {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset).map_err(|error| self.name(error))
    }
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::path::Path;

    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};

    fn handle(file: &File) -> String {
        format!("/proc/self/fd/{}", file.as_raw_fd())
    }

    /// `None` where the file system has no such files, or /proc is not there to name them.
    pub(super) fn create(folder: &Path, mode: u32) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(open(folder, flags, Mode::from_raw_mode(mode)).ok()?);
        Path::new(&handle(&file)).exists().then_some(file)
    }

    pub(super) fn link(file: &File, path: &Path) -> std::io::Result<()> {
        Ok(linkat(CWD, handle(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn under_a_temporary_name(path: &Path) -> OutputFile {
        let (file, temporary) = temporary::create_file(parent(path), 0o666).unwrap();
        OutputFile { file, path: path.to_owned(), place: Place::Temporary(temporary) }
    }

    #[test]
    fn only_a_commit_replaces_the_old_file() {
        for start in [|path: &Path| OutputFile::create(path).unwrap(), under_a_temporary_name] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("out");
            fs::write(&path, "old").unwrap();

            start(&path).write_all(b"dropped").unwrap();
            let mut output = start(&path);
            output.write_all(b"new").unwrap();
            assert_eq!(fs::read(&path).unwrap(), b"old");
            output.commit().unwrap();
            assert_eq!(fs::read(&path).unwrap(), b"new");
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }
}

//! Files that appear whole or not at all.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{WriteAt, durable, failed, ownership, parent, sync_folder, temporary};
use crate::Result;
use crate::text::label;

/// A file that takes its name only on [`commit`](Self::commit), once it is safely on disk.
///
/// Until then, whatever had the name is untouched. Dropping it, or the death of the process, leaves
/// nothing under the name. A device or a pipe, such as `/dev/null`, is written directly instead.
///
/// A file that replaces another keeps its owner, where the process may give files away. On a file
/// system that cannot flush, it is written all the same.
#[derive(Debug)]
pub struct OutputFile {
    // Closed before `place` removes a temporary name.
    file: File,
    path: PathBuf,
    place: Place,
    role: Role,
    /// The bytes that were appended since the disk was last set to work.
    unstarted: usize,
}

/// Appended bytes go to the disk in steps of this size, while the next are computed.
const WRITE_BEHIND_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Role {
    Output,
    /// Part of a site or a cache, which belongs to the owner of its folder.
    Stored,
    /// A stored file that must not be lost, and so is refused where it could be.
    Vital,
}

#[derive(Debug)]
enum Place {
    /// It vanishes with the process.
    #[cfg(target_os = "linux")]
    Nameless,
    Temporary(temporary::Name),
    Final,
}

impl OutputFile {
    /// Starts a file that will be `path`.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Self::swept(path.as_ref(), 0o666, Role::Output)
    }

    /// Starts a file that only its owner can read, as keys need.
    pub fn create_private(path: impl AsRef<Path>) -> Result<Self> {
        Self::swept(path.as_ref(), 0o600, Role::Output)
    }

    fn swept(path: &Path, mode: u32, role: Role) -> Result<Self> {
        let output = Self::start(path, mode, role).map_err(failed("create", path))?;
        temporary::sweep(parent(&output.path));
        Ok(output)
    }

    /// Starts a file of a site or a cache, in a folder that is swept by other means, and may be too
    /// large to list for each file.
    pub(crate) fn unswept(path: &Path, mode: u32) -> Result<Self> {
        Self::start(path, mode, Role::Stored).map_err(failed("create", path))
    }

    fn start(path: &Path, mode: u32, role: Role) -> io::Result<Self> {
        let (path, old) = match fs::metadata(path) {
            // A link is written through.
            Ok(old) if old.is_file() => (fs::canonicalize(path)?, Some(old)),
            Ok(_) => {
                let file = OpenOptions::new().write(true).open(path)?;
                return Ok(Self {
                    file,
                    path: path.to_owned(),
                    place: Place::Final,
                    role,
                    unstarted: 0,
                });
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            // Renaming would refuse these too, but only after all the work.
            Err(error) if path.file_name().is_none() => return Err(error),
            Err(_) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                return Err(io::ErrorKind::IsADirectory.into());
            }
            Err(_) => (path.to_owned(), None),
        };
        // A file that is replaced becomes no more public.
        let (file, place) =
            Place::create(parent(&path), mode & old.as_ref().map_or(!0, MetadataExt::mode))?;
        let output = Self { file, path, place, role, unstarted: 0 };
        match &old {
            Some(old) => output.keep_owner(old, mode & 0o077 == 0)?,
            None if role == Role::Output => {}
            None => ownership::hand_over(&output.file, &output.path),
        }
        Ok(output)
    }

    fn keep_owner(&self, old: &Metadata, secret: bool) -> io::Result<()> {
        let folder = fs::metadata(parent(&self.path))?;
        if secret && ownership::is_common(&folder) && old.uid() != folder.uid() {
            return Ok(());
        }
        match ownership::copy(old, &self.file) {
            Err(cause) if self.role == Role::Vital && ownership::is_root() => {
                let owner = old.uid();
                let reason = format!(
                    "it belongs to the user with the number {owner}, who would be locked out, since \
                     a new file cannot be given away here ({cause}); run as that user"
                );
                Err(io::Error::new(cause.kind(), reason))
            }
            _ => Ok(()),
        }
    }

    /// Writes a small file of a site or a cache whole.
    pub(crate) fn replace(path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        Self::write_whole(path, mode, Role::Stored, bytes)
    }

    /// Replaces a file only if the new one is sure to survive a power cut, and to stay its owner's.
    pub(crate) fn replace_vital(path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        Self::write_whole(path, mode, Role::Vital, bytes)
    }

    fn write_whole(path: &Path, mode: u32, role: Role, bytes: &[u8]) -> Result<()> {
        // It is to be read back, so a pipe or a device will not do.
        if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return Err(failed("write", path)(io::Error::other("it is not a regular file")));
        }
        let output = Self::swept(path, mode, role)?;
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
        self.sync()?;
        // A link cannot replace a file, so the way to an existing name is through a temporary one.
        #[cfg(target_os = "linux")]
        if matches!(self.place, Place::Nameless) && nameless::link(&self.file, &self.path).is_err()
        {
            self.take_temporary_name()?;
        }
        if let Place::Temporary(name) = &self.place {
            fs::rename(name.path(), &self.path)?;
        }
        self.place = Place::Final;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        match durable::sync(&self.file) {
            Err(cause) if durable::is_unsupported(&cause) && self.role == Role::Vital => {
                let reason = format!(
                    "its file system cannot make it durable (fsync: {cause}), and after a power cut \
                     a key could be spent twice; move the cache to a local disk"
                );
                Err(io::Error::new(io::ErrorKind::Unsupported, reason))
            }
            Err(cause) if durable::is_unsupported(&cause) => Ok(()),
            result => result,
        }
    }

    #[cfg(target_os = "linux")]
    fn take_temporary_name(&mut self) -> io::Result<()> {
        let name = temporary::Name::fresh(parent(&self.path))?;
        let _ = self.file.lock();
        if nameless::link(&self.file, name.path()).is_ok() {
            self.place = Place::Temporary(name);
            return Ok(());
        }
        // Some file systems and sandboxes allow nameless files, but no links.
        let original = self.file.metadata()?;
        let (copy, name) = temporary::create_file(parent(&self.path), original.mode() & 0o777)?;
        let mut file = std::mem::replace(&mut self.file, copy);
        self.place = Place::Temporary(name);
        ownership::copy(&original, &self.file)?;
        io::Seek::rewind(&mut file)?;
        io::copy(&mut file, &mut self.file)?;
        self.sync()
    }

    fn appended(&mut self, written: io::Result<usize>) -> io::Result<usize> {
        let bytes = written.map_err(|error| self.name(error))?;
        self.unstarted += bytes;
        if self.unstarted >= WRITE_BEHIND_BYTES {
            self.unstarted = 0;
            durable::start_writing(&self.file);
        }
        Ok(bytes)
    }

    /// The engine knows a writer only by its role, so the error itself carries the path.
    fn name(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{}: {error}", label(&self.path)))
    }
}

impl Place {
    fn create(folder: &Path, mode: u32) -> io::Result<(File, Self)> {
        #[cfg(target_os = "linux")]
        if let Some(file) = nameless::create(folder, mode) {
            return Ok((file, Self::Nameless));
        }
        temporary::create_file(folder, mode).map(|(file, name)| (file, Self::Temporary(name)))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes);
        self.appended(written)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let written = self.file.write_vectored(slices);
        self.appended(written)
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
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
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
        OutputFile {
            file,
            path: path.to_owned(),
            place: Place::Temporary(temporary),
            role: Role::Output,
            unstarted: 0,
        }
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

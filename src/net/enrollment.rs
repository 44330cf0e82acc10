//! A folder with the credentials of an origin and all its edges.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::credentials::{EdgeCredentials, OriginCredentials};
use super::error::{Error, Result};
use crate::running::Guard;
use crate::storage::OutputFile;
use crate::storage::lock::without_locks;

/// Makes or extends a folder of credentials: `origin.json`, `origin.crt`, and an `edge-J.json` for
/// each edge. Start from [`new`](Self::new), set what is wanted, and [`run`](Self::run) it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Enrollment {
    /// The folder, which is made if need be. What is enrolled there is kept.
    pub folder: PathBuf,
    /// Users from 1 to this get a token, unless they have one.
    pub edges: u32,
    /// These users get a new token in any case.
    pub renew: Vec<u32>,
    /// The names that the certificate must have, as for [`OriginCredentials::generate_for`].
    pub hosts: Vec<String>,
}

/// What [`Enrollment::run`] did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Enrolled {
    /// The users who got a token, in ascending order.
    pub users: Vec<u32>,
    /// Whether the origin's credentials were made just now.
    pub is_new: bool,
    /// The origin's credentials, as they are now.
    pub origin: OriginCredentials,
}

impl Enrollment {
    /// One that enrolls nobody yet.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), edges: 0, renew: Vec::new(), hosts: Vec::new() }
    }

    /// The file of the origin's credentials.
    pub fn origin_file(&self) -> PathBuf {
        self.folder.join("origin.json")
    }

    /// The file of one edge's credentials.
    pub fn edge_file(&self, user: u32) -> PathBuf {
        self.folder.join(format!("edge-{user}.json"))
    }

    /// Writes the files, after checking that none replaces a file of another kind.
    pub fn run(&self) -> Result<Enrolled> {
        let _lock = self.lock()?;
        let origin_file = self.origin_file();
        let is_new = !origin_file.exists();
        let hosts: Vec<&str> = self.hosts.iter().map(String::as_str).collect();
        let mut origin = if is_new {
            OriginCredentials::generate_for(&hosts)?
        } else {
            OriginCredentials::open(&origin_file)?
        };
        if let Some(&host) = hosts.iter().find(|host| !origin.has_host(host)) {
            return Err(Error::MissingHost { path: origin_file, host: host.to_owned() });
        }
        let mut users: BTreeSet<u32> =
            (1..=self.edges).filter(|&user| !origin.is_enrolled(user)).collect();
        users.extend(&self.renew);

        Guard::new().check(&origin_file)?;
        let guard = Guard::new().input(&origin_file);
        for &user in &users {
            guard.check(self.edge_file(user))?;
            self.check_replaceable(user)?;
        }
        if is_new {
            let certificate_file = self.folder.join("origin.crt");
            guard.check(&certificate_file)?;
            write_certificate(&certificate_file, &origin.certificate_pem())?;
        }
        // The origin's file goes last, so that running again finishes a run that was cut short.
        for &user in &users {
            origin.enroll(user)?.save(self.edge_file(user))?;
        }
        origin.save(&origin_file)?;
        Ok(Enrolled { users: users.into_iter().collect(), is_new, origin })
    }

    /// Two runs at once would each lose the other's edges.
    fn lock(&self) -> Result<File> {
        let failed = || Error::cannot(format!("use the folder {}", self.folder.display()));
        DirBuilder::new().mode(0o700).recursive(true).create(&self.folder).map_err(failed())?;
        let folder = File::open(&self.folder).map_err(failed())?;
        folder.lock().map_err(without_locks).map_err(failed())?;
        Ok(folder)
    }

    /// A file that cannot be told to be the user's is replaced only if the user is to be renewed.
    fn check_replaceable(&self, user: u32) -> Result<()> {
        let path = self.edge_file(user);
        let reason = match EdgeCredentials::open(&path) {
            Ok(old) if old.user() != user => format!("it holds edge {}'s credentials", old.user()),
            Err(_) if path.exists() && !self.renew.contains(&user) => {
                format!("it is not edge {user}'s private file")
            }
            _ => return Ok(()),
        };
        Err(Error::InTheWay { path, reason })
    }
}

fn write_certificate(path: &Path, pem: &str) -> Result<()> {
    let is_foreign = |old: Vec<u8>| !old.is_empty() && !old.starts_with(b"-----BEGIN CERTIFICATE");
    if path.is_file() && fs::read(path).is_ok_and(is_foreign) {
        let reason = "it is not a certificate".to_owned();
        return Err(Error::InTheWay { path: path.to_owned(), reason });
    }
    let mut file = OutputFile::create(path)?;
    file.write_all(pem.as_bytes()).map_err(Error::cannot("write the certificate"))?;
    Ok(file.commit()?)
}

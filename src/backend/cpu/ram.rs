//! How much memory one call's buffers may take.

use std::fs;
use std::path::Path;
use std::sync::OnceLock;

use rustix::process::{Resource, getrlimit};

const FOR_A_CALL: usize = 192 << 20;
const FOR_EACH_THREAD: usize = 32 << 20;

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Ram {
    /// The user's own limit. A job that cannot keep to it fails.
    pub(crate) ceiling: Option<usize>,
    /// What the call holds apart from its jobs' buffers.
    pub(crate) set_aside: usize,
}

impl Ram {
    /// For a call on so many threads, with what is set aside.
    pub(crate) fn total(self, threads: usize) -> usize {
        // The rest is for the catalog, programs, stacks, the page cache and other calls.
        let affordable = usize::try_from(process_limit() / 8 * 3).unwrap_or(usize::MAX);
        let default = (FOR_A_CALL + FOR_EACH_THREAD * threads).min(affordable);
        self.ceiling.map_or(default, |ceiling| ceiling.min(default))
    }

    /// For the stripes that are finished before their turn to be written.
    pub(crate) fn for_backlog(self) -> usize {
        (self.total(1) / 8).min(16 << 20)
    }

    pub(super) fn for_a_job(self, threads: usize) -> usize {
        self.total(threads).saturating_sub(self.set_aside + self.for_backlog())
    }
}

/// The least of the machine's memory, the container's limit and the process's own.
pub(super) fn process_limit() -> u64 {
    static OF_THE_SYSTEM: OnceLock<u64> = OnceLock::new();
    let of_the_system = *OF_THE_SYSTEM.get_or_init(|| {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let container = container_limit(Path::new("/sys/fs/cgroup"), &groups);
        container.into_iter().chain(physical_memory()).min().unwrap_or(u64::MAX)
    });
    let own = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    let limit = of_the_system.min(own(Resource::Data));
    #[cfg(not(target_os = "openbsd"))]
    let limit = limit.min(own(Resource::As));
    limit
}

fn physical_memory() -> Option<u64> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let total = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    let kib: u64 = total.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kib << 10)
}

/// The lowest limit of the process's control groups and of those above them, in either version.
fn container_limit(mount: &Path, groups: &str) -> Option<u64> {
    let mut limits = Vec::new();
    for line in groups.lines() {
        let fields: Vec<&str> = line.splitn(3, ':').collect();
        let (root, file) = match fields[..] {
            [_, "", _] => (mount.to_owned(), "memory.max"),
            [_, "memory", _] => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => continue,
        };
        for group in Path::new(fields[2].trim_start_matches('/')).ancestors() {
            let text = fs::read_to_string(root.join(group).join(file)).unwrap_or_default();
            limits.extend(text.trim().parse::<u64>());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_a_control_group_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("memory.max", "9000\n"),
            ("pod/memory.max", "7000\n"),
            ("pod/app/memory.max", "max\n"),
            ("other/memory.max", "10\n"),
            ("memory/memory.limit_in_bytes", "5000\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        let limit = |groups| container_limit(mount.path(), groups);
        assert_eq!(limit("0::/pod/app\n"), Some(7000));
        assert_eq!(limit("0::/\n"), Some(9000));
        // Within a container, version 1 names a group that is mounted as the root.
        assert_eq!(limit("5:cpu:/other\n4:memory:/docker/1f\n"), Some(5000));
        assert_eq!(limit(""), None);
    }
}

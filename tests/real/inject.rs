//! Runs the real binary as on another machine: as another user, or with system calls that fail.

use std::process::Output;

use crate::common::{Sandbox, not_run, succeeded};

/// The number of a user who has no processes and owns no files.
pub const STRANGER: u32 = 54_321;

impl Sandbox {
    /// Whether a shell script succeeds. If not, `what` is reported as not run.
    pub fn can(&self, script: &str, what: &str) -> bool {
        let works = self.shell(script).status.success();
        if !works {
            not_run(&format!("{what}, since `{script}` fails here"));
        }
        works
    }

    pub fn can_inject(&self, what: &str) -> bool {
        self.can("strace -o /dev/null true", what)
    }

    /// Runs a command in which these calls fail, each given as to strace: `fsync:error=EINVAL`.
    /// `trace` gets the record.
    #[track_caller]
    pub fn injecting(&self, faults: &[&str], line: &str) -> Output {
        let options: String = faults.iter().map(|fault| format!(" -e 'inject={fault}'")).collect();
        let output = self.shell(&format!("exec strace -f -o trace{options} \"$0\" {line}"));
        let trace = String::from_utf8_lossy(&self.read("trace")).into_owned();
        assert!(trace.contains("INJECTED"), "`{line}` made none of the calls {faults:?}");
        output
    }

    /// Gives everything to [`STRANGER`], with a copy of the binary, which may lie where only root
    /// can reach it.
    pub fn give_away(&self, what: &str) -> bool {
        let script = format!(
            "{{ ln \"$0\" veilcast || cp \"$0\" veilcast; }} 2> /dev/null && chmod 755 . && \
             find . ! -name veilcast -exec chown -h {STRANGER}:{STRANGER} {{}} + && \
             {} ./veilcast --version",
            as_stranger()
        );
        self.can(&script, what)
    }

    /// Runs a command as [`STRANGER`], behind a prefix such as `prlimit --nproc=2`.
    #[track_caller]
    pub fn by_stranger(&self, prefix: &str, line: &str) -> Output {
        succeeded(self.shell(&format!("exec {} {prefix} ./veilcast {line}", as_stranger())))
    }
}

fn as_stranger() -> String {
    format!("setpriv --reuid={STRANGER} --regid={STRANGER} --clear-groups")
}

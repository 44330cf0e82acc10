//! What `bench` measured.

use std::fmt::{self, Display, Formatter};

use serde::{Serialize, Serializer};
use veilcast::planning::{Layout, Plan, Survey};

use crate::cli::commands::cycle::Timing;
use crate::cli::report::{Facts, bytes, count};

const COUNTED: &str = "\
read, place and deliver count the library's bytes once; with tiers, deliver counts only those of
the last tier, which it reads. decode counts the cache, key and broadcast bytes that it reads. Each
is the best of the runs, with all checks on and its output flushed to the temporary folder (TMPDIR);
read is plain positioned reads on the same threads, after a warm-up.";

#[derive(Serialize)]
pub struct BenchReport<'a> {
    #[serde(skip)]
    pub plan: &'a Plan,
    pub generated: bool,
    pub library: &'a Survey,
    pub layout: &'a Layout,
    pub threads: usize,
    pub rounds: u32,
    /// Of the whole library, which is never empty.
    pub read: Timing,
    pub backends: Vec<Measurement>,
    pub counted: Counted,
}

/// The best of a back end's runs.
#[derive(Serialize)]
pub struct Measurement {
    pub backend: String,
    pub software_adapter: bool,
    pub place: Timing,
    /// Of what then stayed on the adapter for the delivery.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<Timing>,
    pub deliver: Timing,
    /// The delivery again, credited with the sizes of all the files that were asked for.
    pub files_delivered: Timing,
    pub decode: Timing,
    /// The decoded files that were compared with their originals, over all runs.
    pub verified_files: usize,
}

/// The note on what each figure counts.
pub struct Counted;

impl Serialize for Counted {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&COUNTED.replace('\n', " "))
    }
}

impl Display for BenchReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let read = format!("{:.2} GB/s on {}", self.read.rate(), count(self.threads, "thread"));
        writeln!(
            f,
            "{}\n",
            Facts::default().contents(self.plan).service(self.plan).add("read", read)
        )?;
        for measurement in &self.backends {
            self.write_backend(f, measurement)?;
        }
        write!(f, "\n{COUNTED}")
    }
}

impl BenchReport<'_> {
    fn write_backend(&self, f: &mut Formatter<'_>, measurement: &Measurement) -> fmt::Result {
        let verified = count(measurement.verified_files, "file");
        write!(f, "{}: {verified} verified", measurement.backend)?;
        if measurement.software_adapter {
            write!(f, "; a software adapter's figures, not a card's")?;
        }
        writeln!(f)?;

        let users = format!("for {}", count(self.layout.active(), "user"));
        self.write_phase(f, "place", measurement.place, &users)?;
        if let Some(upload) = measurement.upload {
            let resident = format!("of the {} that deliver finds resident", bytes(upload.bytes));
            self.write_phase(f, "upload", upload, &resident)?;
        }
        let rounds = count(self.rounds, "round");
        let rate = 1e3 * measurement.files_delivered.rate();
        let delivered = format!("in one broadcast of {rounds}: {rate:.0} MB/s of files");
        self.write_phase(f, "deliver", measurement.deliver, &delivered)?;
        self.write_phase(f, "decode", measurement.decode, &users)
    }

    fn write_phase(
        &self,
        f: &mut Formatter<'_>,
        phase: &str,
        timing: Timing,
        remark: &str,
    ) -> fmt::Result {
        let seconds = timing.seconds;
        let rate = timing.rate();
        let share = 100.0 * rate / self.read.rate();
        writeln!(f, "  {phase:8}{seconds:8.3} s {rate:7.2} GB/s {share:4.0}% of read, {remark}")
    }
}

//! Would coded caching help on some real traffic? This reads a web server's access log, and replays
//! it beside LRU caches with the same disk.
//!
//! ```
//! use veilcast::logs::{AccessLog, Pacing};
//! use veilcast::planning::Size;
//! use veilcast::{Library, Memory, Settings};
//!
//! let library = Library::from_files([("a", vec![0; 90_000]), ("b", vec![0; 80_000])])?;
//! let text = r#"10.0.0.1 - - [03/Feb/2025:10:00:00 +0100] "GET /a HTTP/1.1" 200 90000
//! 10.0.0.2 - - [03/Feb/2025:10:00:00 +0100] "GET /b?x=1 HTTP/1.1" 200 80000"#;
//! let log = AccessLog::read("a log", text.as_bytes(), &library, None)?;
//!
//! let mut settings = Settings::new(2, 2, Memory::Cache(Size::Share(0.9)));
//! settings.popularity = log.popularity();
//! let replay = log.replay(&library, &settings, Pacing::default())?;
//! assert_eq!(replay.rounds, 1);
//! assert!(replay.broadcasts.total() < replay.cold_lru.total());
//! # Ok::<(), veilcast::Error>(())
//! ```

mod coded;
mod line;
mod load;
mod log;
mod lru;
mod paths;
mod read;
mod reading;
mod replay;
mod text;

pub use load::Load;
pub use log::AccessLog;
pub use reading::{Reading, Unused};
pub use replay::{Pacing, Replay};

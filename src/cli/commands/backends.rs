//! `veilcast backends`.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use veilcast::Kernel;

use crate::cli::Outcome;
use crate::cli::report::{Facts, Format};

const NO_ADAPTERS: &str = if cfg!(feature = "gpu") {
    "none; --backend gpu needs a Vulkan or Metal driver"
} else {
    "none; this build lacks the `gpu` feature"
};

pub fn run(format: Format) -> Outcome {
    let kernels = Kernel::available().into_iter().map(Kernel::name).collect();
    format.print(&BackendsReport { kernels, adapters: adapters() })
}

/// A graphics adapter, in a form that a build without the `gpu` feature has too.
#[derive(Serialize)]
pub struct Adapter {
    pub name: String,
    pub software: bool,
    api: String,
}

#[cfg(feature = "gpu")]
pub fn adapters() -> Vec<Adapter> {
    let found = veilcast::running::Adapter::list().into_iter();
    found
        .map(|it| Adapter { name: it.name, software: it.software, api: it.api.to_string() })
        .collect()
}

#[cfg(not(feature = "gpu"))]
pub fn adapters() -> Vec<Adapter> {
    Vec::new()
}

#[derive(Serialize)]
struct BackendsReport {
    kernels: Vec<&'static str>,
    adapters: Vec<Adapter>,
}

impl Display for BackendsReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        for (index, Adapter { name, software, api }) in self.adapters.iter().enumerate() {
            let software =
                if *software { "; a software adapter, which auto never picks" } else { "" };
            lines.push(format!("{}. {name} ({api}{software})", index + 1));
        }
        if lines.is_empty() {
            lines.push(NO_ADAPTERS.to_owned());
        }
        Facts::default()
            .add("kernels", format!("{} (best first)", self.kernels.join(", ")))
            .list("adapters", lines)
            .fmt(f)
    }
}

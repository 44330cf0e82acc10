//! `veilcast backends`.

use serde_json::{Value, json};
use veilcast::Kernel;

use crate::cli::Outcome;
use crate::cli::report::{Facts, Format};

pub fn run(format: Format) -> Outcome {
    let kernels: Vec<&str> = Kernel::available().into_iter().map(Kernel::name).collect();
    let mut facts = Facts::default();
    facts.add("kernels", format!("{} (best first)", kernels.join(", ")));
    let adapters = adapters(&mut facts);
    format.report(&json!({ "kernels": kernels, "adapters": adapters }), &facts)
}

#[cfg(feature = "gpu")]
fn adapters(facts: &mut Facts) -> Value {
    let adapters = veilcast::Adapter::list();
    if adapters.is_empty() {
        facts.add("adapters", "none; --backend gpu needs a Vulkan or Metal driver");
    }
    for (index, adapter) in adapters.iter().enumerate() {
        let software =
            if adapter.software { "; a software adapter, which auto never picks" } else { "" };
        let line = format!("{}. {} ({}{software})", index + 1, adapter.name, adapter.api);
        facts.add(if index == 0 { "adapters" } else { "" }, line);
    }
    json!(adapters)
}

#[cfg(not(feature = "gpu"))]
fn adapters(facts: &mut Facts) -> Value {
    facts.add("adapters", "none; this build lacks the `gpu` feature");
    json!([])
}

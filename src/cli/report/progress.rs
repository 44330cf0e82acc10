//! Progress bars. They draw on a terminal, and nowhere else.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use veilcast::{Engine, Phase};

const TEMPLATE: &str =
    "{msg:11}[{wide_bar}] {binary_bytes}/{binary_total_bytes}, {binary_bytes_per_sec}";

/// Gives the engine a bar for each phase, which is erased when the phase ends.
pub fn with_bars(engine: &Engine) -> Engine {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is fixed");
    let bar = ProgressBar::no_length()
        .with_style(style.progress_chars("=> "))
        .with_finish(ProgressFinish::AndClear);
    if bar.is_hidden() {
        return engine.clone();
    }
    engine.with_progress(move |progress| {
        if progress.done == 0 {
            bar.reset();
            bar.set_length(progress.total);
            bar.set_message(match progress.phase {
                Phase::Hash => "hashing",
                Phase::Place => "placing",
                Phase::Deliver => "delivering",
                Phase::Decode => "decoding",
                Phase::Feed => "feeding",
                Phase::Fill => "filling",
                Phase::Update => "updating",
                Phase::Apply => "applying",
                _ => "working",
            });
        }
        bar.set_position(progress.done);
        if progress.done >= progress.total {
            bar.finish_and_clear();
        }
    })
}

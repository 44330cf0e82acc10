//! Aligned lines of labels and values.

use std::fmt::{self, Display, Formatter};

use veilcast::planning::{Globs, Layout};

use super::{count, percent};

/// Lines of a label and a value, with the values aligned.
#[derive(Default)]
pub struct Facts(Vec<(&'static str, String)>);

impl Facts {
    pub fn add(&mut self, label: &'static str, value: impl Display) -> &mut Self {
        self.0.push((label, value.to_string()));
        self
    }

    /// A line for each value, of which the first has the label.
    pub fn list(
        &mut self,
        mut label: &'static str,
        values: impl IntoIterator<Item: Display>,
    ) -> &mut Self {
        for value in values {
            self.add(label, value);
            label = "";
        }
        self
    }

    pub fn users(&mut self, layout: &Layout) -> &mut Self {
        let privacy = if layout.private() { "private" } else { "NOT private" };
        let users = layout.users();
        let active = layout.active();
        let demands = layout.demands();
        self.add(
            "users",
            format!("{users}, served {active} at a time; demands: {demands}, {privacy}"),
        )
    }

    /// The parameters of a placement.
    pub fn layout(&mut self, layout: &Layout) -> &mut Self {
        self.users(layout);
        let mut schemes = Vec::new();
        for part in layout.parts() {
            let mut text = format!(
                "{} at t = {}, with {}",
                part.scheme(),
                part.t(),
                count(part.subfiles(), "subfile")
            );
            if layout.parts().len() > 1 {
                text +=
                    &format!(", on {} of each slot", percent(part.bytes(), layout.slot_bytes()));
            }
            schemes.push(text);
        }
        self.list("scheme", schemes)
    }

    pub fn excluded(&mut self, globs: &Globs) -> &mut Self {
        if globs.is_empty() { self } else { self.add("excluded", globs) }
    }
}

impl Display for Facts {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let width = self.0.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
        let lines: Vec<_> =
            self.0.iter().map(|(label, value)| format!("{label:width$}  {value}")).collect();
        f.write_str(&lines.join("\n"))
    }
}

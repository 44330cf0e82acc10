//! Numbers of any size, in a few characters.

use std::time::Duration;

use veilcast::curves::Exact;

/// Longer fractions tell a reader nothing.
const LONGEST_FRACTION: usize = 9;

/// To four figures, or as a whole number of up to seven: `0.08333`, `5200300`, `2.70e299`.
pub fn decimal(value: f64) -> String {
    if value != 0.0 && !(1e-3..1e7).contains(&value) {
        return format!("{value:.2e}");
    }
    let places = (3.0 - value.max(1e-3).log10().floor()).max(0.0) as usize;
    let text = format!("{value:.places$}");
    if places == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// As [`decimal`], but beyond the range of a float too.
pub fn rounded(value: &Exact) -> String {
    let log10 = value.log10();
    if log10.is_infinite() || log10.abs() < 300.0 {
        return decimal(value.to_f64());
    }
    // The small step keeps 9.999 from showing as 10.00.
    let exponent = (log10 + 2e-4).floor();
    format!("{:.2}e{exponent}", 10f64.powf(log10 - exponent))
}

/// The exact value, where it is a short fraction.
pub fn fraction(value: &Exact) -> Option<String> {
    let text = value.to_string();
    if text.contains('/') && text.len() <= LONGEST_FRACTION { Some(text) } else { None }
}

/// Parses a flag's time.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.0..=1e6) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give seconds up to a million, such as 30 or 0.25"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn decimals_are_short() {
        let shown = [0.0, 1.0 / 12.0, 2.5, 20.0, 1200.0, 5200300.0, 155117520.0, 3e-46];
        let expected = ["0", "0.08333", "2.5", "20", "1200", "5200300", "1.55e8", "3.00e-46"];
        assert_eq!(shown.map(super::decimal), expected);
    }
}

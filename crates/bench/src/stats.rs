//! Statistics for a few noisy measurements.

/// The middle of some measurements, and the quartiles around it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Summary {
    /// Summarises `values`, of which there must be at least one.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let [low, median, high] = [0.25, 0.5, 0.75].map(|fraction| {
            let rank = fraction * (sorted.len() - 1) as f64;
            let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
            below + (above - below) * rank.fract()
        });
        Self { low, median, high }
    }

    /// Half the distance between the quartiles, as a share of the median.
    pub fn spread(&self) -> f64 {
        if self.median > 0.0 { (self.high - self.low) / 2.0 / self.median } else { 0.0 }
    }

    /// The spread as text, padded so that figures before it line up.
    pub fn plus_minus(&self) -> String {
        format!("{:>4}", format!("±{:.0}%", self.spread() * 100.0))
    }
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let logarithms: Vec<f64> = values.into_iter().map(f64::ln).collect();
    mean(&logarithms).exp()
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_ignores_order_and_an_outlier() {
        let summary = Summary::of([900.0, 9.0, 11.0, 10.0, 8.0]);
        assert_eq!(summary, Summary { low: 9.0, median: 10.0, high: 11.0 });
        assert_eq!(summary.spread(), 0.1);
    }

    #[test]
    fn a_summary_interpolates() {
        assert_eq!(Summary::of([4.0, 0.0]), Summary { low: 1.0, median: 2.0, high: 3.0 });
        assert_eq!(Summary::of([0.0]).spread(), 0.0);
    }

    #[test]
    fn halving_and_doubling_cancel_in_the_geometric_mean() {
        assert!((geometric_mean([1.5, 6.0, 3.0]) - 3.0).abs() < 1e-12);
    }
}

//! The ratio of two noisy measurements, with its 95% confidence interval.

use crate::stats::mean;
use serde_json::{Value, json};
use std::fmt;

/// With fewer rounds than this, nothing is known about the noise.
pub const FEWEST_ROUNDS: usize = 3;

/// One round in this many is set aside at each extreme, as the machine may have stalled in it.
const ROUNDS_PER_OUTLIER: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Ratio {
    logarithm: f64,
    /// `None` with too few rounds.
    noise: Option<Noise>,
}

/// The variance of an estimate, and the degrees of freedom with which that is known.
#[derive(Clone, Copy, Debug)]
struct Noise {
    variance: f64,
    freedom: f64,
}

impl Ratio {
    /// `ours` over `theirs`, paired round by round, which cancels drift in the machine's speed.
    ///
    /// This is the trimmed mean of the logarithms, with Tukey and McLaughlin's standard error.
    pub fn paired(ours: &[f64], theirs: &[f64]) -> Self {
        let mut sorted: Vec<f64> = ours.iter().zip(theirs).map(|(a, b)| (a / b).ln()).collect();
        sorted.sort_by(f64::total_cmp);
        let outliers = sorted.len() / ROUNDS_PER_OUTLIER;
        let kept = &sorted[outliers..sorted.len() - outliers];
        let noise = (sorted.len() >= FEWEST_ROUNDS).then(|| {
            // An outlier still counts as noise, as if it were the nearest round that is kept.
            let (least, most) = (kept[0], kept[kept.len() - 1]);
            let clamped: Vec<f64> = sorted.iter().map(|each| each.max(least).min(most)).collect();
            let centre = mean(&clamped);
            let squares: f64 = clamped.iter().map(|each| (each - centre).powi(2)).sum();
            let freedom = (kept.len() - 1) as f64;
            Noise { variance: squares / freedom / kept.len() as f64, freedom }
        });
        Self { logarithm: mean(kept), noise }
    }

    /// The geometric mean of ratios that were measured apart, or `None` if there are none.
    pub fn geometric_mean(ratios: impl IntoIterator<Item = Self>) -> Option<Self> {
        let (logarithms, noises): (Vec<f64>, Vec<_>) =
            ratios.into_iter().map(|ratio| (ratio.logarithm, ratio.noise)).unzip();
        let noise = noises.into_iter().collect::<Option<Vec<Noise>>>().map(|all| {
            // The degrees of freedom are Welch and Satterthwaite's.
            let total: f64 = all.iter().map(|each| each.variance).sum();
            let doubt: f64 = all.iter().map(|each| each.variance.powi(2) / each.freedom).sum();
            let freedom = if doubt > 0.0 { total * total / doubt } else { f64::INFINITY };
            Noise { variance: total / (all.len() as f64).powi(2), freedom }
        });
        (!logarithms.is_empty()).then(|| Self { logarithm: mean(&logarithms), noise })
    }

    pub fn value(self) -> f64 {
        self.logarithm.exp()
    }

    pub fn interval(self) -> Option<[f64; 2]> {
        let Noise { variance, freedom } = self.noise?;
        let margin = critical_t(freedom) * variance.sqrt();
        Some([self.logarithm - margin, self.logarithm + margin].map(f64::exp))
    }

    /// Whether it is at least 1% below one, and by more than noise explains.
    pub fn is_clearly_below_one(self) -> bool {
        self.value() * 1.01 <= 1.0 && self.interval().is_some_and(|[_, high]| high < 1.0)
    }

    /// What it says of a time.
    pub fn standing(self) -> &'static str {
        if self.noise.is_none() {
            "too few rounds"
        } else if self.is_clearly_below_one() {
            "faster"
        } else if (Self { logarithm: -self.logarithm, ..self }).is_clearly_below_one() {
            "slower"
        } else {
            "within noise"
        }
    }

    /// Stores `ratio` in `object` as `key`, and its interval as `key_interval`.
    pub fn store(ratio: Option<Self>, object: &mut Value, key: &str) {
        object[key] = json!(ratio.map(Self::value));
        object[format!("{key}_interval")] = json!(ratio.and_then(Self::interval));
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.3}× ", self.value())?;
        match self.interval() {
            Some([low, high]) => write!(formatter, "[{low:.3}, {high:.3}]"),
            None => formatter.write_str("[?]"),
        }
    }
}

/// The 97.5th percentile of Student's t, for two or more degrees of freedom.
fn critical_t(freedom: f64) -> f64 {
    const SMALL: [f64; 8] = [4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
    // Past the table, the series in 1/freedom is right to two decimals.
    let series = 1.96 + 2.372 / freedom + 2.823 / (freedom * freedom);
    SMALL.get((freedom as usize).saturating_sub(2)).copied().unwrap_or(series)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_gain_shows_through_drift() {
        let (ours, theirs) = ([1.0, 2.0, 3.0, 4.0], [1.1, 2.21, 3.29, 4.42]);
        assert_eq!(Ratio::paired(&ours, &theirs).standing(), "faster");
        assert_eq!(Ratio::paired(&theirs, &ours).standing(), "slower");
    }

    #[test]
    fn erratic_tiny_and_unrepeated_gains_are_noise() {
        let erratic = Ratio::paired(&[1.0, 1.3, 0.9, 1.0], &[1.2, 1.0, 1.1, 1.1]);
        assert_eq!(erratic.standing(), "within noise");
        assert_eq!(Ratio::paired(&[1000.0; 9], &[1005.0; 9]).standing(), "within noise");
        let unrepeated = Ratio::paired(&[1.0, 1.0], &[8.0, 8.0]);
        assert!(!unrepeated.is_clearly_below_one());
        assert_eq!(unrepeated.to_string(), "0.125× [?]");
    }

    #[test]
    fn one_stall_in_ten_rounds_changes_nothing() {
        let mut ours = [0.97; 10];
        ours[4] = 5.0;
        assert_eq!(Ratio::paired(&ours, &[1.0; 10]).to_string(), "0.970× [0.970, 0.970]");
    }

    #[test]
    fn intervals_hold_the_true_ratio_nineteen_times_in_twenty() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut measure = |rounds: usize| {
            let mut noise = || ((0..4).map(|_| rng.f64() - 0.5).sum::<f64>() / 10.0).exp();
            let ours: Vec<f64> = (0..rounds).map(|_| 0.9 * noise()).collect();
            Ratio::paired(&ours, &vec![1.0; rounds])
        };
        for rounds in [&[3][..], &[10], &[40], &[10, 10, 40]] {
            let hits = (0..2000).filter(|_| {
                let ratio = Ratio::geometric_mean(rounds.iter().map(|&each| measure(each)));
                let [low, high] = ratio.unwrap().interval().unwrap();
                (low..high).contains(&0.9)
            });
            let hits = hits.count();
            assert!((1860..1940).contains(&hits), "{rounds:?}: {hits}");
        }
    }

    #[test]
    fn critical_values_match_published_tables() {
        for (freedom, expected) in [(2.0, 4.303), (9.0, 2.262), (10.0, 2.228), (30.0, 2.042)] {
            assert!((critical_t(freedom) - expected).abs() < 0.005, "{freedom}");
        }
    }
}

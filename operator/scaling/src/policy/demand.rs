//! How many cohorts the load calls for. `Threshold` or `Forecast` says when, and a break-even
//! limits how many the entries can call for.

use tidecache_api::v1::{ClusterStatus, CohortStatus, PoolSizing};
use tidecache_crds::{Policy, PoolSpec};

use crate::{
    Load, Pressure, Reason,
    forecast::{Forecast, Outlook},
    worth::{Limits, Step},
};

/// Scale in only if the cohorts that remain would average no more than this share of their
/// limits. The gap up to 1 is what stops flapping.
const SCALE_IN_PRESSURE: f64 = 0.7;

pub struct Demand<'a> {
    spec: &'a PoolSpec,
    serving: &'a [&'a CohortStatus],
    /// The outlooks under `Forecast`: for bytes and requests together, and for requests alone.
    outlooks: Option<[Outlook; 2]>,
    sizing: Option<&'a PoolSizing>,
    limits: Limits,
}

impl<'a> Demand<'a> {
    pub fn new(
        spec: &'a PoolSpec,
        serving: &'a [&'a CohortStatus],
        forecast: &Forecast,
        sizing: Option<&'a PoolSizing>,
        limits: Limits,
    ) -> Self {
        let outlooks = (spec.scaling.policy == Policy::Forecast)
            .then(|| forecast.outlooks(serving, &spec.scaling));
        Self { spec, serving, outlooks, sizing, limits }
    }

    /// Launch up to this many.
    pub fn wanted(&self) -> usize {
        match &self.outlooks {
            Some([both, rate]) => both.wanted.min(self.limits.grow_to.max(rate.wanted)),
            None => self.serving.len() + self.pressed().len(),
        }
    }

    /// A reason for each cohort to launch now, beside the `kept` that serve or are on their way.
    pub fn launches(&self, kept: usize) -> Vec<Reason> {
        let allowed = self.spec.max.saturating_sub(kept);
        match &self.outlooks {
            // While ranges change hands, the figures count some entries twice.
            Some(_) if self.serving.iter().any(|cohort| !cohort.has_current_figures()) => vec![],
            Some([both, rate]) => {
                let cohorts = self.wanted();
                let reason = Reason::Forecast { cohorts, within: both.horizon };
                let reason = if rate.wanted < cohorts { self.in_hits(reason) } else { reason };
                vec![reason; cohorts.saturating_sub(kept).min(allowed)]
            }
            // Cohorts that are on their way will relieve the most pressed.
            None => {
                self.pressed().into_iter().skip(kept - self.serving.len()).take(allowed).collect()
            }
        }
    }

    /// Why each pressed cohort calls for another, from the most pressed.
    fn pressed(&self) -> Vec<Reason> {
        let settled = self.serving.iter().filter(|cohort| cohort.settled);
        let mut pressed: Vec<_> =
            settled.map(|&cohort| (Pressure::of(cohort, &self.spec.scaling), cohort)).collect();
        pressed.retain(|(pressure, _)| pressure.max() > 1.0);
        pressed.sort_by(|a, b| b.0.max().total_cmp(&a.0.max()));
        let busy = pressed.iter().filter(|(pressure, _)| pressure.rate > 1.0).count();
        let mut allowed_for_bytes = self.limits.grow_to.saturating_sub(self.serving.len() + busy);
        let reason = |(pressure, status): (Pressure, &CohortStatus)| {
            let CohortStatus { threshold_bytes, requests_per_second, .. } = *status;
            let cohort = status.name.clone();
            let may_be_for_bytes = self.limits == Limits::NONE && pressure.bytes >= pressure.rate;
            if pressure.rate > 1.0 && !may_be_for_bytes {
                return Some(Reason::Rate { cohort, requests_per_second });
            }
            allowed_for_bytes = allowed_for_bytes.checked_sub(1)?;
            Some(self.in_hits(Reason::Threshold { cohort, threshold_bytes }))
        };
        pressed.into_iter().filter_map(reason).collect()
    }

    /// Adds what the curve says to the reason for a launch that bytes call for.
    fn in_hits(&self, reason: Reason) -> Reason {
        let Limits { grow_to, .. } = self.limits;
        match self.step([self.serving.len(), grow_to]) {
            Some(step) if step.hits_per_second >= step.price => Reason::Pays(reason.into(), step),
            Some(_) => Reason::Shares(reason.into()),
            None => reason,
        }
    }

    fn step(&self, cohorts: [usize; 2]) -> Option<Step> {
        let (sizing, break_even) = self.sizing.zip(self.spec.scaling.break_even)?;
        (cohorts[0] < cohorts[1]).then(|| Step::of(sizing, break_even.0, cohorts))
    }

    /// Keep this many.
    pub fn needed(&self, status: &ClusterStatus) -> usize {
        let [both, rate] = self.needed_for_both_and_rate(&Load::of(&status.cohorts));
        both.min(self.limits.keep.max(rate)).max(self.spec.min)
    }

    /// Why one cohort can go now, given that fewer have been needed for long enough.
    pub fn reason_to_drain(&self, status: &ClusterStatus) -> Option<Reason> {
        let load = Load::of(&status.cohorts);
        let count = self.serving.len();
        // The threshold falls with the number of cohorts, so a drain could push the fullest past it.
        let pressure_then = |&cohort: &&CohortStatus| {
            let threshold_bytes = load.threshold_bytes(cohort, count - 1, &self.spec.scaling);
            Pressure::of(&CohortStatus { threshold_bytes, ..cohort.clone() }, &self.spec.scaling)
        };
        let pressures = Vec::from_iter(self.serving.iter().map(pressure_then));
        let [needed_to_fit, _] = self.needed_for_both_and_rate(&load);
        if needed_to_fit < count && pressures.iter().all(|pressure| pressure.max() <= 1.0) {
            return Some(Reason::LoadFell);
        }
        let has_rate_to_spare = pressures.iter().all(|pressure| pressure.rate <= 1.0);
        let step = self.step([self.limits.keep.max(self.spec.min), count]);
        step.filter(|_| has_rate_to_spare).map(Reason::DoesNotPay)
    }

    /// The fewest cohorts that the load fits in with a margin, and in every number above that too.
    /// The second figure is for its requests alone.
    fn needed_for_both_and_rate(&self, load: &Load) -> [usize; 2] {
        if let Some([both, rate]) = &self.outlooks {
            return [both.needed, rate.needed];
        }
        let PoolSpec { min, scaling, .. } = self.spec;
        let smallest = self.serving.iter().min_by_key(|cohort| cohort.room_bytes());
        let Some(&smallest) = smallest else { return [0; 2] };
        let allowed = |limit: f64, cohorts: usize| SCALE_IN_PRESSURE * limit * cohorts as f64;
        let has_rate = |cohorts: usize| {
            load.requests_per_second <= allowed(scaling.target_rate_per_cohort as f64, cohorts)
        };
        let has_room = |cohorts: usize| {
            let bytes =
                load.threshold_bytes(smallest, cohorts, scaling) - smallest.overhead_bytes();
            load.entry_bytes as f64 <= allowed(bytes as f64, cohorts)
        };
        let fewest = |fits: &dyn Fn(usize) -> bool| {
            let fewer = (*min..self.serving.len()).rev();
            fewer.take_while(|&cohorts| fits(cohorts)).last().unwrap_or(self.serving.len())
        };
        [fewest(&|cohorts| has_room(cohorts) && has_rate(cohorts)), fewest(&has_rate)]
    }
}

//! The product's two policies, and the others that they are compared with.

use std::{collections::VecDeque, time::Duration};

use tidecache_api::v1::{ClusterStatus, CohortState};
use tidecache_crds::PoolSpec;
use tidecache_scaling::{Action, Launched, Policy};

/// The defaults of Kubernetes' HorizontalPodAutoscaler, and a usual target for memory.
const HPA_PERIOD_SECONDS: u64 = 15;
const HPA_TOLERANCE: f64 = 0.1;
const HPA_WINDOW_SECONDS: u64 = 300;
const HPA_TARGET_FILL: f64 = 0.7;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    Threshold,
    Forecast,
    /// One launch for each cohort that is full. It scales in as `Threshold` would with T = c.
    OnOverflow,
    /// Sizes the pool by its mean fill.
    Hpa,
    Fixed(usize),
}

impl Rule {
    pub const COMPARED: [Self; 7] = [
        Self::Threshold,
        Self::Forecast,
        Self::OnOverflow,
        Self::Hpa,
        Self::Fixed(2),
        Self::Fixed(4),
        Self::Fixed(8),
    ];

    pub fn name(self) -> String {
        match self {
            Self::OnOverflow => "on-overflow".to_owned(),
            Self::Fixed(count) => format!("fixed-{count}"),
            other => format!("{other:?}").to_lowercase(),
        }
    }
}

/// The others are the real policy too, given another `min` and `max`, or another threshold.
pub struct Scaler {
    rule: Rule,
    policy: Policy,
    /// The autoscaler's recent wishes, each with its second.
    wishes: VecDeque<(u64, usize)>,
}

impl Scaler {
    pub fn new(rule: Rule) -> Self {
        Self { rule, policy: Policy::default(), wishes: VecDeque::new() }
    }

    pub fn decide(
        &mut self,
        spec: &PoolSpec,
        launched: &[Launched],
        mut status: ClusterStatus,
        second: u64,
    ) -> Vec<Action> {
        let exactly = |count| PoolSpec { min: count, max: count, ..spec.clone() };
        let spec = match self.rule {
            Rule::Threshold | Rule::Forecast => spec.clone(),
            Rule::Fixed(count) => exactly(count),
            Rule::Hpa => exactly(self.autoscale(&status, second).clamp(spec.min, spec.max)),
            Rule::OnOverflow => {
                status
                    .cohorts
                    .iter_mut()
                    .for_each(|cohort| cohort.threshold_bytes = cohort.capacity_bytes - 1);
                let scaling = tidecache_crds::Scaling {
                    delta_low: Some(i64::MAX),
                    delta_high: Some(i64::MAX),
                    ..spec.scaling.clone()
                };
                PoolSpec { scaling, ..spec.clone() }
            }
        };
        self.policy.decide(&spec, launched, Some(&status), Duration::from_secs(second))
    }

    fn autoscale(&mut self, status: &ClusterStatus, second: u64) -> usize {
        if second.is_multiple_of(HPA_PERIOD_SECONDS) {
            let serving =
                status.cohorts.iter().filter(|cohort| cohort.state() == CohortState::Serving);
            let fills: Vec<_> = serving.map(|cohort| cohort.fill()).collect();
            let wanted = fills.iter().sum::<f64>() / HPA_TARGET_FILL;
            let is_near = (wanted / fills.len() as f64 - 1.0).abs() <= HPA_TOLERANCE;
            self.wishes
                .push_back((second, if is_near { fills.len() } else { wanted.ceil() as usize }));
            self.wishes.retain(|(at, _)| at + HPA_WINDOW_SECONDS >= second);
        }
        self.wishes.iter().map(|&(_, count)| count).max().unwrap_or(1)
    }
}

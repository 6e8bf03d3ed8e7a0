//! The load report's derived figures, and its names in JSON.

use serde::Serializer;

use crate::v1::{CohortState, CohortStatus, Pool};

impl CohortStatus {
    /// Memory that stays in use however few entries there are.
    pub fn overhead_bytes(&self) -> u64 {
        self.used_bytes.saturating_sub(self.entry_bytes)
    }

    /// The most that `entry_bytes` can be.
    pub fn room_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.overhead_bytes()).max(1)
    }

    /// The share of its room that entries take.
    pub fn fill(&self) -> f64 {
        self.entry_bytes as f64 / self.room_bytes() as f64
    }
}

impl CohortState {
    /// The name that users see.
    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "Starting",
            Self::Standby => "Standby",
            Self::Serving => "Serving",
            Self::Draining => "Draining",
        }
    }
}

pub(crate) fn state_name<S: Serializer>(state: &i32, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(CohortState::try_from(*state).map_or("Unknown", CohortState::name))
}

pub(crate) fn pool_name<S: Serializer>(pool: &i32, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(Pool::try_from(*pool).map_or("unknown", |Pool::Keys| "keys"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_has_the_stable_names() {
        let state = CohortState::Serving.into();
        let cohort = CohortStatus { state, used_bytes: 5, ..Default::default() };
        let json = serde_json::to_value(&cohort).unwrap();
        assert_eq!((&json["pool"], &json["state"]), (&"keys".into(), &"Serving".into()));
        assert_eq!((&json["usedBytes"], &json["capacityBytes"]), (&5.into(), &0.into()));
        assert_eq!(json.get("pid"), None);
    }
}

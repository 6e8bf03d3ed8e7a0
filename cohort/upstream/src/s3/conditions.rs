//! Conditional changes, on stores that have them and on those that do not.

use std::sync::atomic::Ordering::Relaxed;

use tidecache_s3::Code;

use super::{S3, transport::unavailable};
use crate::{Expect, Result, fence, unmet};

/// A store may take conditions on one and not on the other.
#[derive(Clone, Copy)]
pub enum Change {
    Put,
    Delete,
}

pub fn condition(expect: &Expect) -> Option<(&'static str, String)> {
    match expect {
        Expect::Anything => None,
        Expect::Absent => Some(("if-none-match", "*".to_owned())),
        Expect::Etag(etag) => Some(("if-match", format!("\"{}\"", etag.trim_matches('"')))),
    }
}

impl S3 {
    /// The header that carries the condition. For a store without conditions, it is checked here,
    /// just before the change, instead.
    pub(super) async fn guard(
        &self,
        change: Change,
        key: &str,
        expect: &Expect,
    ) -> Result<Option<(&'static str, String)>> {
        if *expect == Expect::Anything || !self.lacks_conditions[change as usize].load(Relaxed) {
            return Ok(condition(expect));
        }
        let holds = fence(self, key).await? == *expect;
        holds.then_some(None).ok_or_else(unmet)
    }

    /// Notes a store that has refused a condition, so that the next attempt goes without.
    pub(super) fn learn<T>(
        &self,
        change: Change,
        was_conditional: bool,
        outcome: Result<T>,
    ) -> Result<T> {
        match outcome {
            Err(error) if was_conditional && error.code == Code::NotImplemented => {
                self.lacks_conditions[change as usize].store(true, Relaxed);
                Err(unavailable("has no conditional writes; try again"))
            }
            outcome => outcome,
        }
    }
}

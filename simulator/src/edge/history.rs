//! What clients have written, and so what a read may give. Pure.
//!
//! A read must give a write that had begun, and that no acknowledged write had replaced before the
//! read began. A write that failed may take effect at any later time, but only once: after it has
//! been read, a later write replaces it for good.

use std::{collections::BTreeMap, time::Duration};

/// An object by its size, from which its bytes follow. `None` is a key that is absent.
pub type Value = Option<usize>;

struct Write {
    value: Value,
    began: Duration,
    acknowledged: Option<Duration>,
    /// The write had taken effect by then.
    seen: Option<Duration>,
}

#[derive(Default)]
pub struct History(BTreeMap<String, Vec<Write>>);

impl History {
    pub fn keys(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    fn writes(&mut self, key: &str) -> &mut Vec<Write> {
        let start = Some(Duration::ZERO);
        let absent = Write { value: None, began: Duration::ZERO, acknowledged: start, seen: start };
        self.0.entry(key.to_owned()).or_insert_with(|| vec![absent])
    }

    /// Returns the write's number among those of its key.
    pub fn begin(&mut self, key: &str, value: Value, now: Duration) -> usize {
        let writes = self.writes(key);
        writes.push(Write { value, began: now, acknowledged: None, seen: None });
        writes.len() - 1
    }

    pub fn acknowledge(&mut self, key: &str, number: usize, now: Duration) {
        let write = &mut self.writes(key)[number];
        write.acknowledged = Some(now);
        write.seen.get_or_insert(now);
    }

    /// The numbers of the writes that a read which began at this time may give.
    fn possible(&mut self, key: &str, began: Duration) -> Vec<usize> {
        let writes = self.writes(key);
        let ended = writes.iter().filter(|write| write.acknowledged.is_some_and(|at| at < began));
        let last_began = ended.map(|write| write.began).max();
        let is_replaced = |write: &Write| write.seen.is_some_and(|at| Some(at) < last_began);
        (0..writes.len()).filter(|&number| !is_replaced(&writes[number])).collect()
    }

    pub fn check(
        &mut self,
        key: &str,
        value: Value,
        began: Duration,
        now: Duration,
    ) -> Result<(), String> {
        let possible = self.possible(key, began);
        let writes = self.writes(key);
        match Vec::from_iter(possible.iter().filter(|&&n| writes[n].value == value))[..] {
            [] => {
                let values = possible.iter().map(|&number| describe(writes[number].value));
                let values = Vec::from_iter(values).join(" or ");
                return Err(format!("{key} is {}, and must be {values}", describe(value)));
            }
            [&only] => _ = writes[only].seen.get_or_insert(now),
            _ => {}
        }
        Ok(())
    }
}

fn describe(value: Value) -> String {
    value.map_or("absent".to_owned(), |size| format!("the object of {size} bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_may_land_late_but_nothing_returns_from_a_delete() {
        let mut history = History::default();
        let at = Duration::from_secs;
        let write = |history: &mut History, value, began| {
            let number = history.begin("key", value, at(began));
            history.acknowledge("key", number, at(began + 1));
        };
        write(&mut history, Some(1), 1);
        assert!(history.check("key", None, at(3), at(3)).is_err());
        history.begin("key", Some(2), at(4));
        write(&mut history, None, 5);
        assert!(history.check("key", Some(1), at(7), at(7)).is_err());
        history.check("key", Some(2), at(8), at(8)).unwrap();
        write(&mut history, None, 9);
        assert!(history.check("key", Some(2), at(11), at(11)).is_err());
    }
}

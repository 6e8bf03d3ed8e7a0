//! An edge pool that sizes itself by a break-even.

use std::fs;

use serde_json::json;
use tidecache_e2e::{edge_cohorts, until};

use crate::{Edge, MIB, data};

const OBJECT_BYTES: usize = MIB / 4;

impl Edge {
    fn price_memory(&mut self) {
        self.spec["scaling"] = json!({"breakEven": "4s", "scaleInAfter": "1s"});
        self.edit(|edge| edge["cohorts"] = json!({"min": 1, "max": 4, "capacity": "8Mi"}));
        self.dev.until_steady("the curve has its window", |status| {
            let capacities = edge_cohorts(status).into_iter().map(|it| &it["capacityBytes"]);
            status["sizing"][1]["windowSeconds"] == 4.0 && capacities.eq([&json!(8 * MIB)])
        });
    }

    /// Objects 40 to 119 are read once. The first 40 take more than one cohort, and are read in a loop.
    fn grows_only_for_what_is_read_again(&self, object: &[u8]) {
        let launches = || self.dev.log().matches("more memory pays").count();
        let size = || edge_cohorts(&self.dev.status()).len();
        (40..120).for_each(|number| self.expect(&number.to_string(), object));
        assert_eq!((size(), launches()), (1, 0));
        until("the pool grows", || {
            (0..40).for_each(|number| self.expect(&number.to_string(), object));
            (size() > 1 && launches() > 0).then_some(())
        });
        self.dev.until_steady("the pool has shrunk", |status| edge_cohorts(status).len() == 1);
        self.expect("0", object);
    }
}

#[test]
fn a_pool_of_blocks_grows_only_for_objects_that_are_read_again_and_shrinks_when_none_is() {
    let mut edge = Edge::plain(1, json!({}));
    let object = data(1, OBJECT_BYTES);
    (0..120)
        .for_each(|number| fs::write(edge.origin(0).join(number.to_string()), &object).unwrap());
    edge.price_memory();
    edge.grows_only_for_what_is_read_again(&object);
}

#[test]
fn so_does_a_pool_of_chunks() {
    let mut edge = Edge::start(|_| ());
    let object = data(1, OBJECT_BYTES);
    (0..120).for_each(|number| edge.put(&number.to_string(), &object));
    edge.price_memory();
    edge.grows_only_for_what_is_read_again(&object);
}

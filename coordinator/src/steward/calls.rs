//! The leader's orders, with a number for each call so that a late or repeated reply is known.

use std::time::Duration;

use tidecache_api::ring::Member;

use super::{Call, News, Order};

/// Far from the numbers of the rounds of leases.
const FIRST_CALL: u64 = 1 << 63;

#[derive(Default)]
pub struct Calls {
    pub orders: Vec<Order>,
    made: u64,
}

impl Calls {
    /// Returns the number that its reply will have.
    pub fn make(&mut self, member: &Member, call: Call) -> u64 {
        self.made += 1;
        self.orders.push(Order::Call(member.control(), FIRST_CALL + self.made, call));
        FIRST_CALL + self.made
    }

    pub fn announce(&mut self, kind: &'static str, is_trouble: bool, text: String) {
        self.orders.push(Order::Announce(news(kind, is_trouble, text)));
    }
}

pub fn news(kind: &'static str, is_trouble: bool, text: String) -> News {
    News { kind, text, is_trouble, took: Duration::ZERO }
}
